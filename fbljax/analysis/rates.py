"""Coding rate, error probability and effective rate: the public, differentiable functions.

All numeric arguments broadcast, and all functions work under `jit`, `vmap`, `grad` and `hessian`, in JAX's
current precision. A concrete value out of range raises ValueError; a traced one gives NaN.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from fbljax.analysis.arguments import describe, either, evaluate, is_adaptive, other_settings
from fbljax.analysis.doubts import warn_of_doubts
from fbljax.engine.link import Link, Options, Values
from fbljax.engine.methods.base import Cost, GridMethod, Term
from fbljax.engine.methods.choice import quadrature, rate_at_points
from fbljax.engine.methods.product import rate_of
from fbljax.engine.running.questions import GridQuestion, Question
from fbljax.model.codes.base import Code, Snr
from fbljax.model.fading.base import Fading
from fbljax.model.rules import GaussLaguerre
from fbljax.model.schemes import SCHEMES, Adaptive, FixedRate, Ideal, Scheme, VariableRate
from fbljax.numerics.special import q_function


@dataclass(frozen=True)
class _Codeword(Question):
    def cost_of_mean(self, link: Link) -> Cost:
        return [Term(4 * link.code_cost, link.shape)]

    def results(self, options: Options) -> tuple[str, ...]:
        return "rate", "eps"

    def at_points(self, link: Link, values: Values) -> tuple:
        rate, backoff = link.service.send(Snr.from_log(link.log_snr))
        return rate, q_function(backoff)


@dataclass(frozen=True)
class _MeanError(Question):
    def results(self, options: Options) -> tuple[str, ...]:
        return ("eps",)

    def at_points(self, link: Link, values: Values) -> tuple:
        error, _ = quadrature(link, link.power.policy).mean_outcomes(link, link.power.allocate(link))
        return (error.value(),)


@dataclass(frozen=True)
class EffectiveRate(GridQuestion):
    def results(self, options: Options) -> tuple[str, ...]:
        return ("effective_rate",)

    def at_points(self, link: Link, values: Values) -> tuple:
        return (rate_at_points(link),)

    def grid_cost(self, method: GridMethod, link: Link, values: Values) -> Cost:
        return method.cost(link)

    def plan(self, method: GridMethod, link: Link, values: Values) -> Any:
        return method.plan_ahead(link)

    def over_grid(self, method: GridMethod, link: Link, values: Values, plan: Any) -> tuple:
        return (rate_of(method.tabulate(link, plan), link.service),)


def _at_setting(question: Question, scheme: type[Scheme], arguments: dict[str, Any]) -> dict[str, Array]:
    options, numbers = describe(scheme, arguments)
    numbers |= {scheme.parameter: arguments[scheme.parameter]} if scheme.parameter else {}
    results = evaluate(question, options, numbers)
    warn_of_doubts(options, numbers, 4, question)
    return results


def coding_rate(
    *,
    m: ArrayLike,
    eps: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    clip: bool = False,
    code: Code | str = "normal",
    log_term: bool = False,
) -> Array:
    """The rate that `m` complex channel uses carry without fading, in bits per complex channel use.

        r = log2(1+snr) − sqrt(L·V/m)·Q⁻¹(eps)·log2(e),   V = snr(2+snr)/(1+snr)²,   L = codewords

    This is the normal approximation; another `code` has its own. The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> print(f"{fbl.coding_rate(m=100, snr_db=0, eps=1e-3):.4f}")
    0.6139
    """
    return _at_setting(_Codeword(), VariableRate, locals())["rate"]


def error_probability(
    *,
    m: ArrayLike,
    rate: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    code: Code | str = "normal",
    log_term: bool = False,
) -> Array:
    """The error probability of a codeword at `rate` bits per complex channel use, without fading.

    The inverse of `coding_rate`. The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> print(f"{fbl.error_probability(m=100, snr_db=0, rate=0.6139):.4f}")
    0.0010
    """
    return _at_setting(_Codeword(), FixedRate, locals())["eps"]


class AdaptiveRate(NamedTuple):
    rate: Array
    eps: Array


def adaptive_rate(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    code: Code | str = "normal",
    log_term: bool = False,
) -> AdaptiveRate:
    """What `eps="adaptive"` sends at this received SNR: the `.rate` that makes ψ least, and its error `.eps`.

    With a table of codes, the rate tells which one is chosen. The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> sent = fbl.adaptive_rate(theta=0.01, m=200, snr_db=0)
    >>> print(f"{sent.rate:.3f} {sent.eps:.4f}")
    0.813 0.0172
    """
    return AdaptiveRate(**_at_setting(_Codeword(), Adaptive, locals()))


def average_error(
    *,
    m: ArrayLike,
    rate: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> Array:
    """`error_probability` averaged over the fading, at constant power: the outage probability of short codes.

    The arguments are those of `effective_rate`.

    >>> import fbljax as fbl
    >>> print(f"{fbl.average_error(m=200, snr_db=10, rate=1):.4f}")
    0.0957
    """
    return _at_setting(_MeanError(), FixedRate, locals())["eps"]


def _rate(scheme: type[Scheme], arguments: dict[str, Any], setting: dict[str, Any]) -> Array:
    options, numbers = describe(scheme, arguments)
    [rate] = evaluate(EffectiveRate(), options, numbers | setting).values()
    warn_of_doubts(options, numbers | setting, stacklevel=4)
    return rate


def effective_rate(
    *,
    theta: ArrayLike,
    m: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | None = None,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    **setting: Any,
) -> Array:
    """The largest constant arrival rate at which the queue's tail falls as exp(−theta·bits).

        R_E = −ln E[(eps + (1−eps)·exp(−theta·m·r/L))^L] / (theta·m),   and (1−eps)·E[r] at theta = 0

    Args:
        theta: QoS exponent, 1/bit.
        m: complex channel uses per coherence block; need not be whole.
        snr, snr_db: mean SNR per complex symbol and receive branch, linear or in decibels. Give one.
        eps: block error probability. The rate r then follows the fading. With "adaptive", both do.
        rate: a fixed r for all codewords together, in bits per complex channel use. eps then follows the
            fading. Give `eps` or `rate`.
        codewords: L, the number of independent codewords in a block.
        fading: the fading law; Rayleigh by default.
        power: "constant", "tang-zhang", "optimal", or a JAX function from gain to linear transmit SNR.
        clip: count a negative r as zero. Without it the result can be negative.
        code: what ties r to eps: "normal", the bounds "converse" and "achievable", "bch", `Normal(gap_db=)`,
            a `CodeTable` or a `CustomCode`.
        log_term: add the third-order term L·log2(2m/L)/(2m) to r.
        rule: `GaussLaguerre(n)` in place of the accurate quadrature.

    Returns:
        R_E in bits per complex channel use.

    >>> import fbljax as fbl
    >>> print(f"{fbl.effective_rate(theta=0.01, m=1000, snr_db=0, eps=0.006):.4f}")
    0.2248
    """
    arguments = dict(locals())
    given = either(eps=eps, rate=rate, **other_settings(setting))
    if is_adaptive(*next(iter(given.items()))):
        return _rate(Adaptive, arguments, {})
    return _rate(SCHEMES[next(iter(given))], arguments, given)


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
    return _rate(Ideal, locals(), {})
