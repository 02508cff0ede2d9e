"""Designs for a Doppler shift: each point gets the chain that stands in for Clarke's model there.

The chain depends on the target, and a little on the traffic. Where one of those is the answer, the question
is first asked on the chain for a guess, to find the chain that fits the answer.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fbljax.model.fading.base import Fading
from fbljax.model.fading.clarke import require_fast_enough, stand_in
from fbljax.model.fading.laws import Nakagami, Rayleigh
from fbljax.model.parameters import checked

Numbers = dict[str, Any]

MATCHED_BY = ("doppler", "shape", "branches", "delay", "violation", "theta", "arrival_rate", "bits", "m")
STRICTNESS = (0.05, 700.0)  # the range of −ln(violation) that is told apart
RATES = (1e-9, 70.0)  # and that of the traffic, in bits per channel use

_FIRST_RATE = 2.0
_FIRST_STRICTNESS = 8.0
_TOLERANCE = 5e-3  # relative, between what is assumed and what is found, before one last step
_MOST_STEPS = 12


def moving_law(fading: Any, doppler: Any) -> Fading:
    """The law that fades at these Doppler shifts, once both are checked."""
    law = Rayleigh() if fading is None else fading
    if not any(isinstance(law, kind) and law.has_equation_of(kind) for kind in (Rayleigh, Nakagami)):
        raise ValueError(
            "doppler describes Clarke's model, which is Rayleigh fading or its extension to Nakagami's: "
            f"fading is {law}"
        )
    require_fast_enough(float(np.min(checked("doppler", doppler), initial=1)))
    return law


def _strictness(violation: Any) -> np.ndarray:
    """−ln(violation). One that is 0, 1 or NaN, as an answer can be, gets an end of the range."""
    with np.errstate(divide="ignore"):
        return np.clip(np.nan_to_num(-np.log(np.asarray(violation, float))), *STRICTNESS)


def chains(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and the shares of the delay to design for.

    `numbers` hold the shift, the law's parameters, the `arrival_rate`, and a delay target or else `theta`.
    """
    rate = np.nan_to_num(numbers["arrival_rate"])
    delay = numbers.get("delay", np.inf)
    if "delay" in numbers:
        decay = _strictness(numbers["violation"]) / delay
    else:
        decay = numbers["theta"] * numbers["m"] * rate
    if numbers.get("bits") is not None:  # however rare packets are, each must pass within the delay
        rate = np.maximum(rate, numbers["bits"] / (numbers["m"] * delay))
    order = numbers.get("shape", 1) * numbers.get("branches", 1)
    each = np.vectorize(stand_in, otypes=[float, float])
    return each(numbers["doppler"], order, delay, decay, np.minimum(rate, RATES[1]))


def unknown_of(numbers: Numbers) -> str | None:
    """What the chain depends on, but is yet to be found. An effective rate counts as the `arrival_rate`."""
    if "arrival_rate" not in numbers:
        return "arrival_rate"
    return None if "violation" in numbers else "violation"


def _fixed_point(find: Callable[[Any], Any], start: float, limits: tuple[float, float]) -> np.ndarray:
    """The positive x that `find` gives back.

    Each point takes secant steps in the logarithm and stops by itself, so others do not change its digits.
    """

    def excess(x: np.ndarray) -> np.ndarray:
        return np.log(np.clip(np.nan_to_num(find(np.exp(x))), *limits)) - x

    x = np.log(np.asarray(start))
    gap = excess(x)
    slope = np.full(gap.shape, -1.0)
    is_open = np.full(gap.shape, True)
    for _ in range(_MOST_STEPS):
        step = np.where(is_open, np.clip(x - gap / slope, *np.log(limits)) - x, 0)
        x = x + step
        is_open &= np.abs(gap) > _TOLERANCE
        if not is_open.any():
            break
        before, gap = gap, excess(x)
        slope = np.minimum((gap - before) / np.where(step == 0, 1, step), -0.3)
    return np.exp(x)


def completed(numbers: Numbers, find: Callable[[Numbers], Any]) -> Numbers:
    """`numbers` with their unknown. Given a guess of it among them, `find` answers on that guess's chains."""

    def rate(guess: Any) -> Any:
        return find(numbers | {"arrival_rate": guess})

    def strictness(guess: Any) -> np.ndarray:
        return _strictness(find(numbers | {"violation": np.exp(-guess)}))

    if "theta" in numbers:
        return numbers | {"arrival_rate": _fixed_point(rate, _FIRST_RATE, RATES)}
    if "arrival_rate" not in numbers:  # it moves the chain so little that one guess will do
        return numbers | {"arrival_rate": rate(_FIRST_RATE)}
    if "violation" not in numbers:
        return numbers | {"violation": np.exp(-_fixed_point(strictness, _FIRST_STRICTNESS, STRICTNESS))}
    return numbers


def for_solver(solver: Callable[..., Any], arguments: Numbers) -> Numbers:
    """The arguments of one of a design's three solvers, with the chains in place of any `doppler`."""
    if "doppler" not in arguments:
        return arguments
    law = arguments["fading"]
    numbers = law.parameters | {name: x for name, x in arguments.items() if name in MATCHED_BY}
    numbers["bits"] = getattr(arguments.get("traffic"), "bits", None)
    others = {name: x for name, x in arguments.items() if name != "doppler"}

    def on_chains(guess: Numbers) -> Numbers:
        correlation, share = chains(guess)
        chain = law.with_parameters(law.parameters | {"correlation": correlation[()]})
        return others | {"fading": chain, "delay": (arguments["delay"] * share)[()]}

    with jax.enable_x64():
        return on_chains(completed(numbers, lambda guess: np.asarray(solver(**on_chains(guess))[0])))
