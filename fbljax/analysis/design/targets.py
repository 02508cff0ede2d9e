"""From a delay target to the traffic a link carries, the SNR it needs, or the violation it reaches."""

from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from fbljax.analysis.arguments import as_flag, choose_scheme, choose_traffic, describe, evaluate
from fbljax.analysis.design.questions import question_for
from fbljax.analysis.doubts import warn_of_doubts
from fbljax.engine.running.primitive import spread_like
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import Fading
from fbljax.model.parameters import PARAMETERS
from fbljax.model.rules import GaussLaguerre
from fbljax.model.traffic import Packets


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


class DelayViolation(NamedTuple):
    violation: Array
    theta: Array
    eps: Array | None
    rate: Array | None
    stable: Array


def require_free_snr(power: Any) -> None:
    if callable(power):
        raise ValueError(
            "min_snr has no meaning with a function for power: the function fixes the transmit SNR, so there "
            "is no SNR to find. Use max_arrival_rate"
        )


def choose_sought(arguments: dict[str, Any]) -> str:
    """The one of the SNR, the traffic and the violation that is not given."""
    snr = arguments["snr"] if arguments["snr_db"] is None else arguments["snr_db"]
    three = {"snr_db": snr, "arrival_rate": arguments["arrival_rate"], "violation": arguments["violation"]}
    given = [name for name, value in three.items() if value is not None]
    if len(given) != 2:
        raise ValueError(
            "give two of snr_db (or snr), arrival_rate and violation, and the third is found: got "
            + (" and ".join(given) or "none")
        )
    return next(name for name in three if name not in given)


def _design(sought: str, arguments: dict[str, Any]) -> tuple:
    if not as_flag("clip", arguments["clip"]):
        raise ValueError(
            f"clip = {arguments['clip']!r} has no meaning for a delay target: a real link cannot serve "
            "a negative number of bits, so negative rates are always clipped"
        )
    scheme, optimise, setting = choose_scheme(arguments, optimal_by_default=True)
    options, numbers = describe(scheme, arguments)
    traffic, size = choose_traffic(arguments["traffic"])
    results = evaluate(question_for(sought, optimise, traffic), options, numbers | setting | size)
    main, *_, flag = results.values()
    found = {name: spread_like(main, x) for name, x in setting.items()}
    found |= {name.removesuffix("_opt"): y for name, y in results.items()}
    warn_of_doubts(
        options, numbers | {name: y for name, y in found.items() if name in PARAMETERS}, stacklevel=4
    )
    return main, found["theta"], found.get("eps"), found.get("rate"), flag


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
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    traffic: Packets | None = None,
    **setting: Any,
) -> MaxArrivalRate:
    """The most traffic for which the bound on P(delay > `delay` blocks) is at most `violation`.

    `eps` is optimised by default. A given `eps` or `rate`, `eps="adaptive"`, `rate="optimal"` or
    `ideal=True` replaces it. `traffic` is `Periodic` or `Poisson` for packets: the rate is then their mean,
    and `violation` the share of them that is late. The other arguments are those of `effective_rate`;
    negative rates are always clipped.

    Returns:
        `.arrival_rate` in bits per complex channel use, `.theta` in 1/bit, `.eps` or `.rate` (the other is
        None), and `.feasible`. Where no traffic meets the target, the arrival rate is 0 and theta is NaN.

    >>> import fbljax as fbl
    >>> design = fbl.max_arrival_rate(m=200, snr_db=10, delay=5, violation=1e-5)
    >>> print(f"{design.arrival_rate:.4f} {design.eps:.4f} {design.feasible}")
    1.5362 0.0040 True
    """
    return MaxArrivalRate(*_design("arrival_rate", locals()))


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
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    traffic: Packets | None = None,
    **setting: Any,
) -> MinSnr:
    """The inverse of `max_arrival_rate`: the least mean SNR at which `arrival_rate` meets the delay target.

    Returns:
        `.snr_db`, `.theta`, `.eps` or `.rate`, and `.feasible`. Where 200 dB is not enough, `.snr_db` is inf.

    >>> import fbljax as fbl
    >>> print(f"{fbl.min_snr(arrival_rate=1.5362, m=200, delay=5, violation=1e-5).snr_db:.2f}")
    10.00
    """
    require_free_snr(power)
    return MinSnr(*_design("snr_db", locals()))


def delay_violation(
    *,
    arrival_rate: ArrayLike,
    m: ArrayLike,
    delay: ArrayLike,
    snr: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    eps: ArrayLike | str | None = None,
    rate: ArrayLike | str | None = None,
    ideal: bool = False,
    codewords: ArrayLike = 1,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = True,
    code: Code | str = "normal",
    log_term: bool = False,
    rule: GaussLaguerre | None = None,
    traffic: Packets | None = None,
    **setting: Any,
) -> DelayViolation:
    """The bound on P(delay > `delay` blocks) at this traffic and SNR. The rest is as in `max_arrival_rate`.

    Returns:
        `.violation`, `.theta`, `.eps` or `.rate`, and `.stable`, whether the mean service exceeds the
        traffic. If it does not, or if no theta takes the bound below 1, the violation is 1 and theta is NaN.

    >>> import fbljax as fbl
    >>> late = fbl.delay_violation(arrival_rate=1.5362, m=200, snr_db=10, delay=5)
    >>> print(f"{late.violation:.1e} {late.stable}")
    1.0e-05 True
    """
    return DelayViolation(*_design("violation", locals()))
