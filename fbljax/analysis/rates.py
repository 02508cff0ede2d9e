"""Coding rate, error probability and effective rate: the public, differentiable functions.

All numeric arguments broadcast, and all functions work under `jit`, `vmap`, `grad` and `hessian`, in JAX's
current precision. A concrete value out of range raises ValueError; a traced one gives NaN.
"""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from fbljax.analysis.averaging import mean_outcomes
from fbljax.analysis.evaluate import evaluate
from fbljax.analysis.fades import warn_of_few_fades
from fbljax.analysis.link import SCHEMES, Options, Values, describe, either
from fbljax.analysis.power import allocate, link_rate
from fbljax.model.fading import Fading
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.rules import GaussLaguerre
from fbljax.model.schemes import Ideal
from fbljax.model.variable_rate import VariableRate
from fbljax.numerics.special import q_function


def _coding_rate(options: Options, values: Values) -> Array:
    link = options.link(values)
    assert isinstance(link.scheme, VariableRate)
    return link.scheme.rate(link.log_snr)


def coding_rate(
    *,
    m: ArrayLike,
    eps: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    clip: bool = False,
    log_term: bool = False,
) -> Array:
    """The rate that `m` complex channel uses carry without fading, in bits per complex channel use.

        r = log2(1+snr) − sqrt(L·V/m)·Q⁻¹(eps)·log2(e),   V = snr(2+snr)/(1+snr)²,   L = codewords

    This is the normal approximation. The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> print(f"{fbl.coding_rate(m=100, snr_db=0, eps=1e-3):.4f}")
    0.6139
    """
    numbers = {"m": m, "eps": eps, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    options, numbers = describe(VariableRate, numbers, clip=clip, log_term=log_term)
    return evaluate(_coding_rate, options, numbers, nodes=1)


def _error_probability(options: Options, values: Values) -> Array:
    link = options.link(values)
    assert isinstance(link.scheme, FixedRate)
    return q_function(link.scheme.backoff(link.log_snr))


def error_probability(
    *,
    m: ArrayLike,
    rate: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    log_term: bool = False,
) -> Array:
    """The error probability of a codeword at `rate` bits per complex channel use, without fading.

    The inverse of `coding_rate`. The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> print(f"{fbl.error_probability(m=100, snr_db=0, rate=0.6139):.4f}")
    0.0010
    """
    numbers = {"m": m, "rate": rate, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    options, numbers = describe(FixedRate, numbers, log_term=log_term)
    return evaluate(_error_probability, options, numbers, nodes=1)


def _average_error(options: Options, values: Values) -> Array:
    link = options.link(values)
    return mean_outcomes(link, allocate(link))[0].value()


def average_error(
    *,
    m: ArrayLike,
    rate: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> Array:
    """`error_probability` averaged over the fading, at constant power: the outage probability of short codes.

    The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> print(f"{fbl.average_error(m=200, snr_db=10, rate=1):.4f}")
    0.0957
    """
    numbers = {"m": m, "rate": rate, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    options, numbers = describe(FixedRate, numbers, fading=fading, log_term=log_term, rule=rule)
    return evaluate(_average_error, options, numbers)


def rate_at(options: Options, values: Values) -> Array:
    return link_rate(options.link(values))


def _rate(options: Options, numbers: dict[str, Any]) -> Array:
    rate = evaluate(rate_at, options, numbers)
    warn_of_few_fades(options, numbers, stacklevel=4)
    return rate


def effective_rate(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> Array:
    """The largest constant arrival rate at which the queue's tail falls as exp(−theta·bits).

        R_E = −ln E[(eps + (1−eps)·exp(−theta·m·r/L))^L] / (theta·m),   and (1−eps)·E[r] at theta = 0

    Args:
        theta: QoS exponent, 1/bit.
        m: complex channel uses per coherence block; need not be whole.
        snr, snr_db: mean SNR per complex symbol and receive branch, linear or in decibels. Give one.
        eps: block error probability. The rate r then follows the fading.
        rate: a fixed r for all codewords together, in bits per complex channel use. eps then follows the
            fading. Give `eps` or `rate`.
        codewords: L, the number of independent codewords in a block.
        fading: the fading law; Rayleigh by default.
        power: "constant", "tang-zhang", "optimal", or a JAX function from gain to linear transmit SNR.
        clip: count a negative r as zero. Without it the result can be negative.
        log_term: add the third-order term L·log2(2m/L)/(2m) to r.
        rule: `GaussLaguerre(n)` in place of the accurate quadrature.

    Returns:
        R_E in bits per complex channel use.

    >>> import fbljax as fbl
    >>> print(f"{fbl.effective_rate(theta=0.01, m=1000, snr_db=0, eps=0.006):.4f}")
    0.2248
    """
    choice = either(eps=eps, rate=rate)
    numbers = {"theta": theta, "m": m, "codewords": codewords} | either(snr=snr, snr_db=snr_db) | choice
    options, numbers = describe(
        SCHEMES[next(iter(choice))],
        numbers,
        fading=fading,
        power=power,
        clip=clip,
        log_term=log_term,
        rule=rule,
    )
    return _rate(options, numbers)


def ideal_effective_rate(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> Array:
    """The effective capacity: `effective_rate` with r = log2(1+g) and no errors, in bits per channel use.

    `codewords` and `clip` do not change it, and `log_term` is refused.

    >>> import fbljax as fbl
    >>> print(f"{fbl.ideal_effective_rate(theta=0, m=1000, snr_db=0):.4f}")  # the ergodic capacity
    0.8603
    """
    numbers = {"theta": theta, "m": m, "codewords": codewords} | either(snr=snr, snr_db=snr_db)
    options, numbers = describe(
        Ideal, numbers, fading=fading, power=power, clip=clip, log_term=log_term, rule=rule
    )
    return _rate(options, numbers)
