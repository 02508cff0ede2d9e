"""Turns and crossings of a curve: found on a grid, then refined on the curve itself."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from experiments.paper import grids
from experiments.paper.link import Link

Function = Callable[[np.ndarray], np.ndarray]


def peak_indices(y: np.ndarray) -> np.ndarray:
    return 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] > y[2:]))


def peaks(f: Function, grid: np.ndarray) -> list[float]:
    """Where `f` has a local maximum inside the grid."""
    brackets = [tuple(grid[i - 1 : i + 2]) for i in peak_indices(f(grid))]
    return [float(minimize_scalar(lambda x: -f(x), bracket, tol=1e-5).x) for bracket in brackets]


def overtaking(lead: Function, grid: np.ndarray) -> list[float]:
    """Where `lead` changes sign, provided that it starts negative and ends positive."""
    ahead = lead(grid) > 0
    if ahead[0] or not ahead[-1]:
        return []
    return [brentq(lead, grid[i], grid[i + 1], rtol=1e-7) for i in np.flatnonzero(np.diff(ahead))]


def eps_minima(link: Link) -> list[float]:
    return peaks(lambda theta: -link.best_variable(theta).eps, grids.WIDE_THETA)


def eps_maxima(link: Link) -> list[float]:
    return peaks(lambda theta: link.best_variable(theta).eps, grids.WIDE_THETA)


def best_blocklengths(link: Link) -> list[float]:
    return peaks(lambda m: link.best_variable(0.001, m=m).effective_rate, grids.BLOCKLENGTH)


def _overtakes_one_codeword(link: Link, rival: Function) -> list[float]:
    return overtaking(lambda theta: rival(theta) - link.best_variable(theta).effective_rate, grids.THETA)


def fixed_rate_overtakes(link: Link) -> list[float]:
    return _overtakes_one_codeword(link, lambda theta: link.best_fixed(theta).effective_rate)


def two_codewords_overtake(link: Link) -> list[float]:
    return _overtakes_one_codeword(link, lambda theta: link.best_variable(theta, codewords=2).effective_rate)
