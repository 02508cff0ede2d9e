"""From a delay target to the traffic a link carries, or the SNR it needs.

With constant arrivals and independent blocks, P(queue > q) <= exp(−theta·q) for every q, where theta solves
R_E(theta) = arrival_rate. The delay exceeds `delay` blocks when the queue exceeds delay·m·arrival_rate bits,
so a target is met when theta·m·R_E >= −ln(violation)/delay.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from fbljax.analysis.evaluate import evaluate
from fbljax.analysis.fades import warn_of_few_fades
from fbljax.analysis.link import Link, Options, Values, as_flag, choose_scheme, describe, either
from fbljax.analysis.optima import best_setting
from fbljax.analysis.power import link_rate
from fbljax.model.coding import capacity
from fbljax.model.fading import NEPERS_PER_DB, Fading
from fbljax.model.parameters import PARAMETERS
from fbljax.model.rules import GaussLaguerre
from fbljax.numerics.elementary import LN2
from fbljax.numerics.roots import Search, Solution, find_root_with_value
from fbljax.numerics.special import by_precision, log_expm1

_HARSHEST = 1e12  # the largest theta·m tried; beyond it the link would carry no traffic worth the name


class MaxArrivalRate(NamedTuple):
    arrival_rate: Array
    theta: Array
    eps: Array | None
    rate: Array | None
    feasible: Array


class MinSnr(NamedTuple):
    snr_db: Array
    theta: Array
    eps: Array | None
    rate: Array | None
    feasible: Array


def _exponent(values: Values) -> Array:
    """The −ln Ψ that the target asks for."""
    return -jnp.log(values["violation"]) / values["delay"]


def _surplus(link: Link, exponent: Array, given: Array | None) -> tuple[Array, Array]:
    """ln of the link's −ln Ψ over `exponent`, and its eps or rate: the `given` one, or else the best."""
    if given is None:
        t, rate, converged = best_setting(link)
        rate, given = jnp.where(converged, rate, jnp.minimum(rate, 0)), link.scheme.value_at(t)
    else:
        rate = link_rate(link)
    return jnp.log(jnp.maximum(link.scheme.a * rate / exponent, 1e-12)), given


def _given(options: Options, values: Values) -> Array | None:
    return values.get(options.scheme.parameter) if options.scheme.parameter else jnp.zeros_like(values["m"])


def _clears_floor(link: Link, exponent: Array) -> Array:
    """Ψ never falls to its floor, so a target exactly there is out of reach, whatever rounding says."""
    return -link.scheme.log_floor() > exponent * (1 + by_precision(exponent, 1e-13, 1e-6))


def _setting(options: Options, values: Values, root: Solution, feasible: Array) -> tuple[Array | None, ...]:
    """The fields `eps` and `rate`."""
    name = options.scheme.parameter
    value = values[name] if name in values else jnp.where(feasible, root.value, jnp.nan)
    return tuple(value if name == field else None for field in ("eps", "rate"))


def _surplus_at_theta(
    link: Link, exponent: Array, given: Array | None, log_theta: Array
) -> tuple[Array, Array]:
    return _surplus(link.with_theta(jnp.exp(log_theta)), exponent, given)


def max_arrival_at(options: Options, values: Values) -> MaxArrivalRate:
    link, exponent = options.link(values), _exponent(values)
    m, frozen = link.scheme.m, lax.stop_gradient(link)
    plenty = capacity(frozen.log_snr + frozen.fading.log_mean()) + jnp.abs(frozen.scheme.code.bonus)
    # Tang-Zhang's policy changes with theta and in the end starves short codes, so −ln Ψ rises and falls
    # again. Short strides from below find the first crossing.
    stride = 0.3 if link.power == "tang-zhang" else 4.0
    search = Search(jnp.log(exponent / (m * plenty)), 0.3, -80.0, jnp.log(_HARSHEST / m), stride)
    root = find_root_with_value(Partial(_surplus_at_theta, link, exponent, _given(options, values)), search)
    feasible = root.converged & (_clears_floor(link, exponent) if "eps" in values else True)
    theta = jnp.exp(root.x)
    arrival_rate, theta = jnp.where(feasible, exponent / (theta * m), 0), jnp.where(feasible, theta, jnp.nan)
    eps, rate = _setting(options, values, root, feasible)
    return MaxArrivalRate(arrival_rate, theta, eps, rate, feasible)


def _surplus_at_snr(link: Link, exponent: Array, given: Array | None, log_snr: Array) -> tuple[Array, Array]:
    return _surplus(replace(link, log_snr=log_snr), exponent, given)


def _min_snr_at(options: Options, values: Values) -> MinSnr:
    exponent, given = _exponent(values), _given(options, values)
    theta = exponent / (values["m"] * values["arrival_rate"])
    link = options.link(values | {"theta": theta})
    low, high = PARAMETERS["snr_db"].low * NEPERS_PER_DB, PARAMETERS["snr_db"].high * NEPERS_PER_DB
    search = Search(log_expm1(values["arrival_rate"] * LN2) + 1, 1.0, low, high)
    root = find_root_with_value(Partial(_surplus_at_snr, link, exponent, given), search)
    feasible = (root.converged | (root.x <= low)) & (True if given is None else _clears_floor(link, exponent))
    eps, rate = _setting(options, values, root, feasible)
    return MinSnr(jnp.where(feasible, root.x / NEPERS_PER_DB, jnp.inf), theta, eps, rate, feasible)


def _design(point: Any, numbers: dict[str, Any], eps: Any, rate: Any, ideal: bool, **choices: Any) -> Any:
    if not as_flag("clip", choices["clip"]):
        raise ValueError(
            f"clip = {choices['clip']!r} has no meaning for a delay target: a real link cannot serve "
            "a negative number of bits, so negative rates are always clipped"
        )
    scheme, _, setting = choose_scheme(eps, rate, ideal, optimal_by_default=True)
    options, numbers = describe(scheme, numbers | setting, **choices)
    result = evaluate(point, options, numbers)
    found = {name: x for name, x in result._asdict().items() if name in PARAMETERS and x is not None}
    warn_of_few_fades(options, numbers | found, stacklevel=4)
    return result


def max_arrival_rate(
    *,
    m: ArrayLike,
    delay: ArrayLike,
    violation: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | str | None = None,
    ideal: bool = False,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = True,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> MaxArrivalRate:
    """The most constant traffic for which the bound on P(delay > `delay` blocks) is at most `violation`.

    `eps` is optimised by default. A given `eps` or `rate`, `rate="optimal"` or `ideal=True` replaces it.
    The other arguments are those of `effective_rate`; negative rates are always clipped.

    Returns:
        `.arrival_rate` in bits per complex channel use, `.theta` in 1/bit, `.eps` or `.rate` (the other is
        None), and `.feasible`. Where no traffic meets the target, the arrival rate is 0 and theta is NaN.

    >>> import fbljax as fbl
    >>> design = fbl.max_arrival_rate(m=200, snr_db=10, delay=5, violation=1e-5)
    >>> print(f"{design.arrival_rate:.4f} {design.eps:.4f} {design.feasible}")
    1.5362 0.0040 True
    """
    numbers = {"m": m, "delay": delay, "violation": violation, "codewords": codewords}
    choices = {"fading": fading, "power": power, "clip": clip, "log_term": log_term, "rule": rule}
    return _design(max_arrival_at, numbers | either(snr=snr, snr_db=snr_db), eps, rate, ideal, **choices)


def min_snr(
    *,
    arrival_rate: ArrayLike,
    m: ArrayLike,
    delay: ArrayLike,
    violation: ArrayLike,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | str | None = None,
    ideal: bool = False,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = True,
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
) -> MinSnr:
    """The inverse of `max_arrival_rate`: the least mean SNR at which `arrival_rate` meets the delay target.

    Returns:
        `.snr_db`, `.theta`, `.eps` or `.rate`, and `.feasible`. Where 200 dB is not enough, `.snr_db` is inf.

    >>> import fbljax as fbl
    >>> print(f"{fbl.min_snr(arrival_rate=1.5362, m=200, delay=5, violation=1e-5).snr_db:.2f}")
    10.00
    """
    if callable(power):
        raise ValueError(
            "min_snr has no meaning with a function for power: the function fixes the transmit SNR, so there "
            "is no SNR to find. Use max_arrival_rate"
        )
    numbers = {"arrival_rate": arrival_rate, "m": m, "delay": delay, "violation": violation}
    choices = {"fading": fading, "power": power, "clip": clip, "log_term": log_term, "rule": rule}
    return _design(_min_snr_at, numbers | {"codewords": codewords}, eps, rate, ideal, **choices)
