"""Two bounds on the best code of M codewords in n = 2·length real dimensions.

Throughout, `rivals` is ln(M − 1). As the SNR tends to zero, both rates tend to that of guessing.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.base import MOST_BACKOFF, Code, Follow, Snr
from fbljax.model.codes.choice import imbalance
from fbljax.model.codes.normal import Normal, guess_best_rate
from fbljax.model.codes.random_coding import log_error_odds
from fbljax.model.codes.saddle_points import chi_square_saddle, chi_square_score
from fbljax.numerics.arrays import along, shape_of, traced_once, xp
from fbljax.numerics.chebyshev import interpolated
from fbljax.numerics.derivatives import as_root_of, as_value_of
from fbljax.numerics.elementary import LN2
from fbljax.numerics.special import from_log_odds, log_expm1, log_odds

_FAINTEST = 1e-40  # the SNR that stands in for zero
_FEWEST_RIVALS = -600.0
_DIFFERENCE = 0.02  # the step of a central difference, which moves the backoff by about as much
_MOST_STEPS = 40  # of the search for the best choice, which seldom takes more than five
_NODES = 28  # of the random-coding integral
_ROUGH_NODES = 12
_BACKOFF_PIECE = 6.0  # the range of backoffs over which one polynomial gives the achievable rate


def _channel(snr: Snr, length: Array) -> tuple[Array, Array]:
    """The SNR g and the real dimensions n, each kept above where the formulas fail."""
    return snr.g + _FAINTEST, xp.maximum(2 * length, 2)


class _Look(NamedTuple):
    """The condition for the best choice, which rises through zero there; the backoff; and their slopes."""

    condition: Array
    slope: Array
    backoff: Array
    backoff_slope: Array


class _Choice(NamedTuple):
    rivals: Array
    backoff: Array
    is_moving: Array
    steps: Any


class _Bound(Code, ABC):
    """A bound states the number of rivals at an error, and the error at a number of rivals."""

    bit_tolerance: ClassVar[float] = 0.02
    may_be_negative: ClassVar[bool] = False

    def __str__(self) -> str:
        return type(self).__name__.lower()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def _rivals(self, g: Array, n: Array, backoff: Array) -> Array:
        """ln(M − 1) at the error Q(backoff)."""

    @abstractmethod
    def _backoff(self, g: Array, n: Array, rivals: Array) -> Array:
        """The inverse of `_rivals`."""

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        return Snr.from_log(self._rivals(*_channel(snr, length), backoff)).capacity / length

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        rivals = log_expm1(rate * length * LN2 + np.exp(_FEWEST_RIVALS))
        return self._backoff_at(snr, length, rivals)

    def _backoff_at(self, snr: Snr, length: Array, rivals: Array) -> Array:
        return self._backoff(*_channel(snr, length), rivals)

    def _look_at(self, snr: Snr, length: Array, decay: Array, unit: Array, rivals: Array) -> _Look:
        """The condition for the best choice, by central differences over a small part of the `unit`."""
        step = _DIFFERENCE * unit
        before, backoff, after = self._backoff_at(snr, length, rivals + step * along([-1, 0, 1], rivals.ndim))
        backoff_slope = xp.minimum((after - before) / (2 * step), -1e-15)
        backoff_bend = (after - 2 * backoff + before) / step**2

        nats = Snr.from_log(rivals).nats  # ln M
        share = xp.exp(rivals - nats)  # (M − 1)/M
        log_rate_slope = share / nats
        log_rate_bend = log_rate_slope * (1 - share - log_rate_slope)
        fall = -log_rate_slope / backoff_slope
        bend = -(log_rate_bend + fall * backoff_bend) / backoff_slope**2
        condition, slope = imbalance(backoff, decay * nats / (LN2 * length), fall, bend)
        return _Look(condition, -slope * backoff_slope, backoff, backoff_slope)

    def _condition(self, snr: Snr, length: Array, decay: Array, unit: Array, rivals: Array) -> Array:
        return self._look_at(snr, length, decay, unit, rivals).condition

    def _best(self, snr: Snr, length: Array, decay: Array, follow: Follow) -> tuple[Array, Array]:
        """By Newton's method on the rivals, since their error needs no root to be found."""
        link: tuple[Snr, Array, Array] = xp.freeze((snr, length, decay))
        guess, unit = _guess_best_rivals(*link)

        def newton_step(state: _Choice) -> _Choice:
            look = self._look_at(*link, unit, state.rivals)
            longest = (2 + xp.abs(look.backoff) / 2) / -look.backoff_slope
            step = xp.once(
                xp.clip(-look.condition / xp.maximum(look.slope, 1e-3 / longest), -longest, longest)
            )
            is_moving = (xp.abs(step) > 1e-3 * unit).any()
            return _Choice(
                state.rivals + step, look.backoff + look.backoff_slope * step, is_moving, state.steps + 1
            )

        def goes_on(state: _Choice) -> Array:
            return state.is_moving & (state.steps < _MOST_STEPS)

        found = xp.while_loop(goes_on, newton_step, _Choice(guess, guess, xp.array(True), 0))
        condition = Partial(type(self)._condition, self, snr, length, decay, unit)
        rivals = follow(condition, found.rivals, ~xp.isnan(found.rivals))
        backoff = as_value_of(Partial(type(self)._backoff_at, self, snr, length, rivals), found.backoff)
        return Snr.from_log(rivals).capacity / length, xp.minimum(backoff, MOST_BACKOFF)


def _guess_best_rivals(snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
    """An initial guess at the best `rivals`, and a change in them that moves the backoff by at most about 1.

    The guess is the normal approximation's choice, plus the best choice of a receiver that has no signal.
    """
    deviation = xp.sqrt(length) * Normal().root_dispersion(snr) + 1e-30  # in nats a codeword
    decay_per_nat = decay / (LN2 * length)
    scaled = guess_best_rate(length * snr.nats / deviation, decay_per_nat * deviation)
    nats = xp.once(scaled * deviation + 1 / (1 + LN2 * decay_per_nat))
    return log_expm1(nats), xp.minimum(xp.sqrt(1 + deviation * deviation), 1 + nats / 4)


@jax.tree_util.register_static
class Converse(_Bound):
    """The meta-converse, so no code does better.

    It is eps = P[χ²(n, n/g) > x] and 1/M = P[χ²(n, n(1+g)/g) <= x/(1+g)]. The saddle points of the two differ
    by the factor 1 + g.
    """

    accuracy: ClassVar[float] = 1e-4
    cost = 8

    def _rivals(self, g: Array, n: Array, backoff: Array) -> Array:
        y = chi_square_saddle(n, 1 / g, backoff) - xp.log1p(g)
        return log_odds(xp.once(chi_square_score(n, 1 + 1 / g, y)[0]))

    def _backoff(self, g: Array, n: Array, rivals: Array) -> Array:
        y = chi_square_saddle(n, 1 + 1 / g, from_log_odds(rivals)) + xp.log1p(g)
        return xp.once(xp.maximum(chi_square_score(n, 1 / g, y)[0], -MOST_BACKOFF))


def _excess_odds(g: Array, n: Array, odds: Array, rivals: Array) -> Array:
    return log_error_odds(g, n, rivals, _NODES)[0] - odds


class _Descent(NamedTuple):
    rivals: Array
    is_moving: Array
    steps: Any


@traced_once
def _achievable_rivals(g: Array, n: Array, backoff: Array) -> Array:
    """By Newton's method down from the converse, with a rough integral until the last step."""
    odds = log_odds(backoff)
    most = Converse()._rivals(g, n, backoff)

    def newton_step(rivals: Array, nodes: int) -> Array:
        value, slope = log_error_odds(g, n, rivals, nodes)
        slope = xp.fmin(xp.fmax(slope, 0.5 / (1 + xp.sqrt(n))), 1.2)
        return xp.minimum(rivals - (value - odds) / slope, most)

    def rough_step(state: _Descent) -> _Descent:
        rivals = newton_step(state.rivals, _ROUGH_NODES)
        moved = (xp.abs(rivals - state.rivals) > 1) & (state.rivals > -700)
        return _Descent(rivals, (state.steps == 0) | moved.any(), state.steps + 1)

    def goes_on(state: _Descent) -> Array:
        return state.is_moving & (state.steps < 8)

    return newton_step(xp.while_loop(goes_on, rough_step, _Descent(most, xp.array(True), 0)).rivals, _NODES)


@jax.tree_util.register_static
class Achievable(_Bound):
    """Shannon's random codes on the sphere, so some code does as well.

    It is eps = E[1 − (1 − p(T))^(M−1)], where T is a non-central t(n − 1, sqrt(n·g)) variate, and p is the
    tail of the central t(n − 1).
    """

    accuracy: ClassVar[float] = 1e-3
    cost = 100

    def _rivals(self, g: Array, n: Array, backoff: Array) -> Array:
        solve = partial(_achievable_rivals, *xp.freeze((g, n)))
        rivals = interpolated(solve, xp.freeze(backoff), shape_of(g, n), _BACKOFF_PIECE)
        return as_root_of(Partial(_excess_odds, g, n, log_odds(backoff)), rivals, ~xp.isnan(rivals))

    def _backoff(self, g: Array, n: Array, rivals: Array) -> Array:
        return from_log_odds(xp.once(log_error_odds(g, n, rivals, _NODES)[0]))
