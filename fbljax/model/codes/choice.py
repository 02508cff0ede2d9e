"""The choice of a codeword's rate and error that makes ψ least, which is what `eps="adaptive"` sends.

For one codeword, ψ = error + (1 − error)·exp(−decay·rate), where decay = theta·length.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from fbljax.numerics.arrays import xp
from fbljax.numerics.elementary import LOG_SQRT_2PI
from fbljax.numerics.special import log_add, log_q, log_tails

_GOLDEN_CUT = (3 - math.sqrt(5)) / 2
_GOLDEN_STEPS = 40


def merit_of_outcomes(rate: Array, log_error: Array, log_success: Array, decay: Array) -> Array:
    """ln of (1 − ψ)/(decay·ψ). It is largest where ψ is least, and keeps its digits at any decay."""
    log_psi = log_add(log_error, log_success - decay * rate)
    return log_success + xp.log(rate * xp.exprel(-decay * rate)) - log_psi


def merit(rate: Array, backoff: Array, decay: Array) -> Array:
    """`merit_of_outcomes` at the error Q(backoff)."""
    return merit_of_outcomes(rate, *log_tails(backoff), decay)


def imbalance(backoff: Array, decay_rate: Array, fall: Array, bend: Array) -> tuple[Array, Array]:
    """The condition for the best backoff, and minus its derivative by the backoff.

    The condition is ln of what more backoff gains by fewer errors over what it loses in rate. It is zero at
    the best choice.

    Args:
        decay_rate: decay·rate, which is theta times the codeword's bits.
        fall, bend: minus the first and the second derivative of ln(rate) by the backoff.
    """
    log_hazard = -backoff * backoff / 2 - LOG_SQRT_2PI - log_q(-backoff)
    shrink = xp.exprel(-decay_rate)
    condition = log_hazard + decay_rate + xp.log(shrink / fall)
    return condition, backoff + xp.exp(log_hazard) + fall * (1 / shrink - 1) + bend / fall


class _Section(NamedTuple):
    """The maximum lies between `near` and `far`. The next trial lies between `best` and `far`."""

    near: Array
    best: Array
    far: Array
    value: Array  # at `best`


def golden_section(f: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Where a function with one hill is largest, and its value there. `f` is traced once.

    Of equal values, the one at the lower place wins, so `f` may be −inf above its hill.
    """

    def narrow(number: int, section: _Section) -> _Section:
        trial = section.best + _GOLDEN_CUT * (section.far - section.best)
        value = xp.once(f(trial))
        better = (number == 0) | (value > section.value) | ((value == section.value) & (trial < section.best))
        return _Section(
            near=xp.where(better, section.best, trial),
            best=xp.where(better, trial, section.best),
            far=xp.where(better, section.far, section.near),
            value=xp.where(better, value, section.value),
        )

    found = xp.repeat_loop(_GOLDEN_STEPS + 1, narrow, _Section(high, high, low, xp.zeros_like(high)))
    return found.best, found.value
