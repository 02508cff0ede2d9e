"""Importance sampling by exponential tilting.

The steady backlog exceeds a level exactly as often as the random walk of its changes ever does. Weighting
each change by exp(exponent·change) makes that walk climb, so every walk gets there. The mean likelihood ratio
on arrival is the probability. The ratio is exact, so neither the table of gains nor the exponent biases it.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from fbljax.analysis.simulation.service import Server
from fbljax.analysis.simulation.tail import TIE, Estimate, fitted_exponent, gamma_interval
from fbljax.model.fading.base import Fading
from fbljax.model.fading.sampling import CHUNK, tabulate

_FEWEST_WALKS = 16
_MOST_WALKS_FOR_CURVE = 20_000
_LEVELS = 160


@jax.jit
def _walk(state: Array, steps: Array, top: Array) -> tuple[Array, Array]:
    """Sum the steps, each a change and its log likelihood ratio. A walk that passes `top` starts again."""

    def step(state: Array, step: Array) -> tuple[Array, Array]:
        state = jnp.where(state[0] > top, 0, state) + step
        return state, state

    return lax.scan(step, state, steps)


class Tilted:
    """The walks of one link."""

    def __init__(self, server: Server, law: Fading, delay: float) -> None:
        self.server, self.delay = server, delay
        self.table = tabulate(law, lambda u: server.expected(u, server.exponent).log_moment)
        self.climb = float(
            self.table.shares @ server.expected(self.table.centres, server.exponent).mean_change
        )
        self.top = max(1.25 * delay, 8, 3 / server.exponent)

    def _length(self, level: float) -> float:
        """About how many blocks a walk takes to pass `level`."""
        return (level + 1) / self.climb if self.climb > 0 else math.inf

    @property
    def fewest_blocks(self) -> float:
        return 2 * _FEWEST_WALKS * self._length(self.top)

    def _passages(self, levels: np.ndarray, walks: int, rng: Generator) -> tuple[np.ndarray, int]:
        """The chance of passing each level and its interval, over the bound there; and the blocks used."""
        exponent, limits = self.server.exponent, levels * TIE
        sums, state, passed, blocks = np.zeros((2, levels.size)), np.zeros(2), 0, 0
        while passed < walks * levels.size:
            u, log_ratio = self.table.draw_weighted(rng)
            drawn = self.server.serve(u, rng.random(CHUNK), exponent)
            steps = np.stack([drawn.change, log_ratio + drawn.log_moment - exponent * drawn.change], axis=1)
            state, path = map(np.asarray, _walk(state, steps, limits[-1]))
            # Each walk passes each level once, in order, so the passages of all walks can be numbered.
            reached = np.searchsorted(limits, path[:, 0])
            ends = reached == levels.size
            total = np.maximum.accumulate(
                np.r_[passed, (passed // levels.size + np.cumsum(ends) - ends) * levels.size + reached]
            )
            total = np.minimum(total, walks * levels.size)
            level = np.arange(passed, total[-1]) % levels.size
            ratios = np.exp(np.repeat(path[:, 1], np.diff(total)) + exponent * levels[level])
            sums += [np.bincount(level, ratios**power, levels.size) for power in (1, 2)]
            passed, blocks = int(total[-1]), blocks + int(np.sum(total[:-1] < walks * levels.size))
        mean = sums[0] / walks
        variance = np.maximum(sums[1] / walks - mean * mean, 0) / (walks - 1)
        # A walk that was not seen could have had any ratio from 0 to the bound.
        low, high = gamma_interval(mean, variance, 1 / walks, walks)
        low = np.minimum(low, mean * (1 - 1 / walks))
        return np.stack([mean, low, high]), blocks

    def simulate(self, blocks: int, rng: Generator) -> Estimate:
        """Half the blocks go to the estimate at the delay itself, and at most half to the curve."""
        exponent, levels = self.server.exponent, np.linspace(0, self.top, _LEVELS + 1)[1:]
        walks = [int(blocks / 2 / self._length(level)) for level in (self.delay, self.top)]
        point, used = self._passages(np.array([self.delay]), walks[0], rng)
        curve, more = self._passages(levels, min(walks[1], _MOST_WALKS_FOR_CURVE), rng)
        violation, low, high = np.minimum(point[:, 0] * math.exp(-exponent * self.delay), 1).tolist()
        fitted = fitted_exponent(levels, np.log(curve[0]) - exponent * levels)
        curve = np.minimum(curve * np.exp(-exponent * levels), 1)
        return Estimate(violation, (low, high), (levels, *curve), fitted, used + more)
