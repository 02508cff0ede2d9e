"""Clarke's model of a moving receiver, whose Doppler shift is in cycles a block. Loads no JAX."""

import math

import numpy as np
from numpy.random import Generator

from fbljax.model.parameters import PARAMETERS

SEGMENT = 2**20  # blocks that are drawn at once
_ROUNDING = 5e-5  # so much above the largest correlation counts as that: a twentieth of what is forgotten


def correlation_of(doppler: float) -> float:
    """|J0(2π·doppler)|, that of neighbouring blocks."""
    from scipy.special import j0

    correlation, most = abs(float(j0(2 * math.pi * doppler))), PARAMETERS["correlation"].high
    if correlation > most + _ROUNDING:
        raise ValueError(
            f"a Doppler shift of {doppler:.3g} cycles a block gives a correlation of {correlation:.6f} "
            f"between blocks, and the most is {most}, at 0.01 cycles. So slow a channel hardly changes "
            "within a delay bound: design for its outage with average_error, or use longer blocks"
        )
    return min(correlation, most)


def clarke_gains(doppler: float, branches: int, rng: Generator) -> np.ndarray:
    """A segment of power gains. Each frequency has a Gaussian weight, with its share of Jakes's spectrum."""
    folds = np.arange(-math.ceil(min(doppler, 64)), math.ceil(min(doppler, 64)) + 1)
    edges = (np.arange(SEGMENT + 1) - 0.5) / SEGMENT
    below = sum(np.arcsin(np.clip((edges + fold) / doppler, -1, 1)) for fold in folds)
    used = np.flatnonzero(powers := np.diff(below))
    amplitudes, gains = np.sqrt(powers[used] / powers.sum() / 2), np.zeros(SEGMENT)
    for _ in range(branches):
        spectrum = np.zeros(SEGMENT, complex)
        spectrum[used] = amplitudes * rng.standard_normal(2 * used.size).view(complex)
        gains += np.abs(np.fft.fft(spectrum)) ** 2
    return gains
