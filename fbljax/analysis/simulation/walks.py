"""Importance sampling for packets and for fading with memory, with many walks side by side.

A packet is late exactly if, for some block at or before its own, all that came from then up to it is more
than was served from then to its deadline. So a walk goes back in time from the deadline: `delay` blocks of
service alone, at the tilt of the tightest bound, and then arrivals too, at the tilt that makes it climb.
"""

import math
import warnings

import numpy as np
from numpy.random import Generator

from fbljax.analysis.simulation.proposals import proposal_for
from fbljax.analysis.simulation.service import Blocks, Server
from fbljax.analysis.simulation.tail import TIE, Estimate, fitted_exponent, gamma_interval
from fbljax.model.fading.base import Fading
from fbljax.model.traffic import Packets

_LANES, _FEW_LANES, _FEWEST_WALKS, _MOST_WALKS = 4096, 256, 64, 200_000
_LEVELS, _MOST_WALKS_FOR_CURVE = 8, 4096
_FEWEST_THAT_COUNT = 25  # the effective number of walks, below which their spread is not to be believed


def _estimate(logs: np.ndarray) -> np.ndarray:
    """ln of the violation and of its interval's ends, from the walks' ratios."""
    ratios, walks = np.exp(logs - logs.max()), logs.size
    mean = ratios.mean()
    if ratios.sum() ** 2 < _FEWEST_THAT_COUNT * (ratios @ ratios):
        return np.minimum([math.log(mean) + logs.max(), -math.inf, 0], 0)
    low, high = gamma_interval(mean, ratios.var(ddof=1) / walks, 1 / walks, walks)
    return np.minimum(np.log([mean, min(low, mean * (1 - 1 / walks)), high]) + logs.max(), 0)


class Walks:
    def __init__(self, server: Server, law: Fading, delay: float) -> None:
        self.server, self.delay, self.gains = server, delay, proposal_for(server, law)
        burst = min(server.exponent * float(server.traffic.bits), 100)
        self.climb = math.exp(burst * server.traffic.random) - self.gains.mean_service(server.exponent)
        self.top = max(1.25 * delay, 8, 3 / server.exponent)

    def _length(self, delay: float) -> float:
        """About how many blocks a walk takes."""
        if not self.climb > 0:
            return math.inf
        if not self.server.has_packets:
            return (delay + 1) / self.climb
        served = delay * self.gains.mean_service(self.server.tightest(delay)[1])
        return delay + 1 + (abs(served - self.server.traffic.bits) + self.server.traffic.bits) / self.climb

    @property
    def fewest_blocks(self) -> float:
        return 2 * _FEWEST_WALKS * self._length(self.delay)

    def _arrivals(self, clock: np.ndarray, is_own: np.ndarray, rng: Generator) -> tuple[np.ndarray, ...]:
        """One block's, ln of their ratio, and the new clock. In its own block, only earlier packets count."""
        traffic = self.server.traffic
        if not isinstance(traffic, Packets):
            return np.ones_like(clock), np.zeros_like(clock), clock
        span, tilt = np.where(is_own, rng.random(clock.size), 1), self.server.exponent * traffic.bits
        counts = traffic.counts(1 / traffic.bits, clock, span, rng, tilt)
        log_ratio = span / traffic.bits * math.expm1(tilt) - tilt * counts if traffic.random else 0 * span
        return (counts + is_own) * traffic.bits, log_ratio, clock + span

    def _serve(self, u: np.ndarray, tilts: np.ndarray, rng: Generator) -> Blocks:
        """In one of two sizes, each of which compiles once."""
        size = _LANES if u.size > _FEW_LANES else _FEW_LANES
        drawn = self.server.serve(np.resize(u, size), rng.random(size), np.resize(tilts, size))
        return Blocks(*(x[: u.size] for x in drawn))

    def _log_ratios(self, delays: np.ndarray, waiting: np.ndarray, rng: Generator) -> tuple[np.ndarray, int]:
        """Of each walk as it ends, and the blocks used. `waiting` has the place in `delays` of each walk.

        A step costs much the same for few walks as for many, so all delays share the lanes.
        """
        server, packets, found, blocks = self.server, self.server.has_packets, np.empty(waiting.size), 0
        leads, fractions = np.ceil(delays * packets).clip(1), 1 - np.ceil(delays) * packets + delays * packets
        earlies = np.array([server.tightest(delay)[1] for delay in delays])
        lanes, started = np.empty((6, 0)), 0
        while lanes.size or started < waiting.size:
            fresh = np.arange(started, min(started + _LANES - lanes.shape[1], waiting.size))
            lanes, started = np.c_[lanes, np.r_[[fresh], np.zeros((5, fresh.size))]], started + fresh.size
            walk, state, ratio, height, clock, age = lanes
            level, u = waiting[walk.astype(int)], np.empty_like(age)
            tilts = np.where(age < leads[level], earlies[level], server.exponent)
            for tilt in np.unique(tilts[age > 0]):
                these = np.flatnonzero((tilts == tilt) & (age > 0))
                state[these], u[these], log_ratio = self.gains.after(state[these], tilt, rng)
                ratio[these] += log_ratio
            for i in np.unique(waiting[fresh]):
                these = np.flatnonzero((level == i) & (age == 0))
                state[these], u[these], ratio[these] = self.gains.first(
                    these.size, earlies[i], fractions[i], rng
                )
                height[these] = 0 if packets else -delays[i] * TIE
            share = np.where(age == 0, fractions[level], 1)
            drawn = self._serve(u, tilts * share, rng)
            ratio += drawn.log_moment - tilts * share * drawn.change
            height -= share * (1 - drawn.change)
            age += 1
            arriving = age >= leads[level]
            arrivals, log_ratio, clock[arriving] = self._arrivals(
                clock[arriving], (age == leads[level])[arriving], rng
            )
            height[arriving] += arrivals
            ratio[arriving] += log_ratio
            ended = arriving & (height > (TIE - 1) * server.traffic.bits)
            found[walk[ended].astype(int)] = ratio[ended]
            lanes, blocks = lanes[:, ~ended], blocks + age.size
        return found, blocks

    def simulate(self, blocks: int, rng: Generator) -> Estimate:
        """Half the blocks go to the estimate at the delay itself, and at most half to the curve."""
        levels = np.linspace(0, min(self.top, 4 * self.delay + 8), _LEVELS + 1)[1:]
        levels = np.unique(np.ceil(levels)) if self.server.has_packets else levels
        delays, shares = np.r_[levels, self.delay], np.r_[np.full(levels.size, 1 / _LEVELS), 1]
        most = np.where(shares < 1, _MOST_WALKS_FOR_CURVE, _MOST_WALKS)
        walks = np.clip(blocks / 2 * shares / [*map(self._length, delays)], _FEWEST_WALKS, most).astype(int)
        longest_first = np.argsort(-delays)
        waiting = np.repeat(longest_first, walks[longest_first])
        logs, used = self._log_ratios(delays, waiting, rng)
        estimates = np.array([_estimate(logs[waiting == i]) for i in range(delays.size)]).T
        curve, (violation, low, high) = estimates[:, :-1], np.exp(estimates[:, -1]).tolist()
        if estimates[1, -1] == -math.inf:
            warnings.warn(
                "a few walks make up most of the estimate, so the interval is 0 to 1: raise blocks, or use "
                'method "plain"',
                stacklevel=3,
            )
        return Estimate(
            violation, (low, high), (levels, *np.exp(curve)), fitted_exponent(levels, curve[0]), used
        )
