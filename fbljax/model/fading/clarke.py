"""Clarke's model of a moving receiver, whose Doppler shift is in cycles a block. Loads no JAX.

The coefficients of blocks k apart correlate by J0(2π·doppler·k). That is no Markov chain, so the formulas
take a Gauss-Markov chain in its place: the one that carries the same traffic at the delay target in hand.

The two are compared on a link that serves in proportion to its gain, where both have closed forms. Traffic
is then a `load`, its share of the mean service, and the target is a `strictness`, −ln(violation) for each
branch. Under Clarke's model, the gains of n blocks have −ln E[exp(−s·sum)] = ln det(I + s·R), where R holds
their correlations. The delay exceeds d blocks if some n blocks serve less than n − d blocks' traffic, so by
Chernoff's bound on the worst n,

    load = min over n > d of max over s of (ln det(I + s·R) − strictness) / (s·(n − d)).

A design on the chain carries load = decay/s, where decay = strictness/d, and x = exp(decay) solves

    x + ρ²/x = 1 + ρ² + s·(1 − ρ²).

That gives ρ. A real link serves ln(1 + g) at the received SNR g, and its tangent there has a constant part.
Fading then moves only 1/`stretch` of the service, where stretch = (1 + g)·ln(1 + g)/g, so a backlog builds
as if the delay were that many times longer. The tangent is the better guide the more branches there are.
The slower of the chains for the two delays is taken, and made slower by a margin.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from fbljax.model.parameters import PARAMETERS

SEGMENT = 2**20  # blocks that are drawn at once
_MOST_CORRELATION = PARAMETERS["correlation"].high
_ROUNDING = 5e-5  # so much above the largest correlation counts as that: a twentieth of what is forgotten
_LEAST_RENEWAL = 1 - _MOST_CORRELATION**2

# The matched 1 − ρ² is multiplied by the first, and divided by the stretch to the power of the second. Both
# were fitted to simulations of Clarke's model: tests/analysis/test_doppler_designs.py checks them.
_MARGIN = 0.92
_MARGIN_BY_STRETCH = 0.13

_TILTS = np.geomspace(1e-9, 1e10, 280)  # the values of s
_DEEPEST = -30  # the place of the highest s that a target may rest on: fades 80 dB deep
_EXTRA_BLOCKS = np.unique(np.geomspace(1, 1e15, 280).round())  # by which a window outlasts the delay
_EXACT_WINDOW = 512  # blocks
_DECAYS = (1e-7, 30.0)  # beyond these, a target is matched as if it lay at the nearer one
_LONGEST = 1e7  # blocks; a longer delay is matched as this one, at the same decay


class StandIn(NamedTuple):
    """A chain, and the delay to design it for. That is the target's own, unless no chain is slow enough."""

    correlation: float
    delay_share: float  # of the target's delay


def require_fast_enough(doppler: float) -> None:
    from scipy.special import j0

    if (correlation := float(j0(2 * math.pi * doppler))) > _MOST_CORRELATION + _ROUNDING:
        raise ValueError(
            f"a Doppler shift of {doppler:.3g} cycles a block gives a correlation of {correlation:.6f} "
            f"between blocks, and the most is {_MOST_CORRELATION}, at 0.01 cycles. So slow a channel hardly "
            "changes within a delay bound: design for its outage with average_error, or use longer blocks"
        )


def _powers(doppler: float, edges: np.ndarray) -> np.ndarray:
    """Jakes's spectrum, sampled once a block: its shares between these frequencies."""
    most = math.ceil(min(doppler, 64))
    below = sum(np.arcsin(np.clip((edges + fold) / doppler, -1, 1)) for fold in range(-most, most + 1))
    powers = np.diff(below)
    return powers / powers.sum()


@functools.lru_cache(64)
def _log_determinants(doppler: float) -> tuple[np.ndarray, np.ndarray]:
    """ln det(I + s·R) by window and tilt, and the least that each further block adds to it."""
    from scipy.special import j0

    # Schur's recursion gives the error of predicting each block from those before. They multiply to det.
    forward = j0(2 * math.pi * doppler * np.arange(_EXACT_WINDOW))[:, None] * _TILTS
    forward[0] += 1
    backward = forward
    errors = [forward[0]]
    for _ in range(_EXACT_WINDOW - 1):
        forward, backward = forward[:-1], backward[1:]
        reflection = backward[0] / forward[0]
        forward, backward = forward - reflection * backward, backward - reflection * forward
        errors.append(forward[0].copy())

    # Szegő's limit is the integral of ln(1 + s·spectrum). The bins narrow towards the spectrum's pole.
    pole = abs(doppler - round(doppler))
    offsets = np.geomspace(1e-12, 0.5, 600)
    edges = np.unique(np.clip(np.r_[pole - offsets, pole, pole + offsets], 0, 0.5))
    widths = 2 * np.diff(edges)
    spectrum = np.maximum(_powers(doppler, edges), 0) / widths
    return np.cumsum(np.log(errors), 0), widths @ np.log1p(spectrum[:, None] * _TILTS)


def _load(doppler: float, delay: float, strictness: float) -> tuple[float, float]:
    """The load that Clarke's model carries, and the strictness, lowered if it is beyond the deepest fades."""
    exact, growth = _log_determinants(doppler)
    windows = math.floor(delay) + _EXTRA_BLOCKS
    known = np.minimum(windows, _EXACT_WINDOW)
    logs = exact[known.astype(int) - 1] + (windows - known)[:, None] * growth
    strictness = min(strictness, logs[0, _DEEPEST])
    served = np.max((logs - strictness) / _TILTS, 1)
    return float(np.min(served / (windows - delay))), strictness


def _renewal(load: float, decay: float) -> float:
    """The 1 − ρ² of the chain that carries this load at this decay."""
    return 4 * math.sinh(decay / 2) ** 2 / (decay / load + math.expm1(-decay))


def _chain_load(renewal: float, decay: float) -> float:
    """The inverse of `_renewal`."""
    return decay / (4 * math.sinh(decay / 2) ** 2 / renewal - math.expm1(-decay))


def _matched(doppler: float, delay: float, strictness: float) -> float:
    """The 1 − ρ² of the chain that carries what Clarke's model does."""
    load, strictness = _load(doppler, delay, strictness)
    return min(_renewal(min(load, 1), strictness / delay), 1)


def _delay_share(renewal: float, decay: float) -> float:
    """The share of the delay at which the slowest chain carries as little as a slower one would."""
    from scipy.optimize import brentq

    load = _chain_load(renewal, decay)
    return decay / brentq(lambda x: math.log(_chain_load(_LEAST_RENEWAL, x) / load), decay / 2, decay + 100)


@functools.lru_cache(4096)
def stand_in(doppler: float, order: float, delay: float, decay: float, rate: float) -> StandIn:
    """The chain to design on, for one link and one target.

    Args:
        order: the number of branches, times any Nakagami shape.
        delay: in blocks. An infinite one matches the queue's far tail, as the effective rate does.
        decay: −ln(violation)/delay.
        rate: the traffic, in bits per channel use.
    """
    delay = min(max(delay, 1), _LONGEST)
    decay = min(max(decay / order, _DECAYS[0]), _DECAYS[1])
    nats = max(rate * math.log(2), 1e-9)
    stretch = nats / -math.expm1(-nats)
    delays = {delay, delay * stretch ** (1 - max(order, 1) ** -0.5)}
    renewal = min(_matched(doppler, x, decay * delay) for x in delays)
    renewal *= _MARGIN * stretch**-_MARGIN_BY_STRETCH
    if renewal < _LEAST_RENEWAL:
        return StandIn(_MOST_CORRELATION, _delay_share(renewal, decay))
    return StandIn(min(math.sqrt(1 - renewal), _MOST_CORRELATION), 1.0)


def clarke_gains(doppler: float, branches: int, rng: Generator) -> np.ndarray:
    """A segment of power gains. Each frequency has a Gaussian weight, with its share of Jakes's spectrum."""
    powers = _powers(doppler, (np.arange(SEGMENT + 1) - 0.5) / SEGMENT)
    used = np.flatnonzero(powers)
    amplitudes, gains = np.sqrt(powers[used] / 2), np.zeros(SEGMENT)
    for _ in range(branches):
        spectrum = np.zeros(SEGMENT, complex)
        spectrum[used] = amplitudes * rng.standard_normal(2 * used.size).view(complex)
        gains += np.abs(np.fft.fft(spectrum)) ** 2
    return gains
