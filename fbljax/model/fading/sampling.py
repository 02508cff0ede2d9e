"""Random gains u = ln z from a fading law, as it is or tilted.

NumPy draws them: its gamma variates are exact and far cheaper than JAX's, and no law needs a compilation of
the queue to itself. A law that is not named here is drawn through its `log_density` or its `atoms`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from fbljax.model.fading.base import NEPERS_PER_DB, Continuous, Discrete, Fading
from fbljax.model.fading.empirical import Empirical
from fbljax.model.fading.laws import LogNormal, Nakagami, Rayleigh, Rician

CHUNK = 2**15  # gains in one draw, and points in one table, so that each function of them compiles once
_DEPTH = 700.0  # e-folds of density that a table spans; float64 cannot tell the rest from nothing
_LEAST_SHARE = 1e-9  # of a table's probability is spread over all its cells, so that none is left out

LogFunction = Callable[[np.ndarray], np.ndarray]

_log_density = jax.jit(lambda law, u: law.log_density(u))
_outline = jax.jit(lambda law, depth: law.outline(depth))


@dataclass(frozen=True)
class Table:
    """A law of u that is easy to draw from, and close to `law` or to a tilted form of it.

    It is uniform within each cell. For a discrete law the cells are its atoms, and have no width.

    Attributes:
        starts, widths: those of the cells.
        shares: the probability of each cell.
    """

    law: Fading
    starts: np.ndarray
    widths: np.ndarray
    shares: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        """The u in the middle of each cell."""
        return self.starts + self.widths / 2

    def _cells(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """`CHUNK` random cells, and a random u in each."""
        cells = rng.choice(self.shares.size, CHUNK, p=self.shares)
        return cells, self.starts[cells] + self.widths[cells] * rng.random(CHUNK)

    def draw(self, rng: Generator) -> np.ndarray:
        """`CHUNK` independent values of u."""
        return self._cells(rng)[1]

    def draw_weighted(self, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """`CHUNK` values of u, and ln of the exact likelihood ratio of `law` to this table at each."""
        cells, u = self._cells(rng)
        if isinstance(self.law, Discrete):
            return u, np.asarray(self.law.atoms().log_weights)[cells] - np.log(self.shares[cells])
        return u, np.asarray(_log_density(self.law, u)) - np.log(self.shares[cells] / self.widths[cells])


@dataclass(frozen=True)
class Rows:
    """Discrete laws over the columns of a matrix, one law to a row."""

    chances: np.ndarray
    sums: np.ndarray  # the cumulative sums of `chances`, running on through all the rows

    @classmethod
    def of(cls, logs: np.ndarray) -> "Rows":
        """From the logarithms of weights, which need not be normalised."""
        chances = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -600))
        chances /= chances.sum(1, keepdims=True)
        sums = np.cumsum(chances, 1)
        return cls(chances, (sums / sums[:, -1:] + np.arange(len(logs))[:, None]).ravel())

    def draw(self, rows: np.ndarray, rng: Generator) -> np.ndarray:
        """A random column from the law of each of these rows."""
        places = rows + np.clip(rng.random(rows.size), 1e-12, 1 - 1e-12)
        return np.searchsorted(self.sums, places) - rows * self.chances.shape[1]


def _shares(log_masses: np.ndarray) -> np.ndarray:
    return np.exp(log_masses - logsumexp(log_masses))


def tabulate(law: Fading, log_tilt: LogFunction = np.zeros_like) -> Table:
    """A table of the law, weighted by exp(`log_tilt(u)`) and normalised again."""
    if isinstance(law, Discrete):
        u, log_weights = map(np.asarray, law.atoms())
        return Table(law, u, np.zeros_like(u), _shares(log_weights + log_tilt(u)))
    assert isinstance(law, Continuous)
    outline = _outline(law, np.float64(_DEPTH))
    edges = np.linspace(float(outline.low), float(outline.high), CHUNK)
    for last in (False, False, True):
        heights = np.asarray(_log_density(law, edges)) + log_tilt(edges)
        widths = np.diff(edges)
        heights = np.logaddexp(heights[1:], heights[:-1])
        if not last:  # narrow cells where the mass is, and a quarter of them spread evenly
            need = np.r_[0, np.cumsum(3 * _shares(heights / 3 + np.log(widths)) + widths / widths.sum())]
            edges = np.interp(np.linspace(0, need[-1], CHUNK), need, edges)
    shares = _shares(heights + np.log(widths)) + _LEAST_SHARE / widths.size
    return Table(law, edges[:-1], widths, shares / shares.sum())


def _gamma(law: Fading, rng: Generator) -> np.ndarray:
    shape = law.parameters.get("shape", 1)
    return rng.gamma(shape * law.branches, 1 / shape, CHUNK)


def _rician(law: Fading, rng: Generator) -> np.ndarray:
    """Each branch adds two squared Gaussians, whose means make up the line of sight."""
    k = law.k if "k" in law.parameters else np.exp(law.k_db * NEPERS_PER_DB)
    return rng.noncentral_chisquare(2 * law.branches, 2 * k * law.branches, CHUNK) / (2 * (1 + k))


def _lognormal(law: Fading, rng: Generator) -> np.ndarray:
    sigma = law.sigma_db * NEPERS_PER_DB
    return rng.lognormal(-sigma * sigma / 2, sigma, CHUNK)


def _resampled(law: Fading, rng: Generator) -> np.ndarray:
    return rng.choice(law.gains, CHUNK)


# By exact type, since a subclass may have another density.
_DEFINITIONS = {Rayleigh: _gamma, Nakagami: _gamma, Rician: _rician, LogNormal: _lognormal}


def has_samples(law: Fading) -> bool:
    """Whether the law is that of measured gains, and still holds them in their order."""
    return law.has_equation_of(Empirical) and hasattr(law, "gains")


def log_gains(gains: np.ndarray) -> np.ndarray:
    """u = ln z, which is −inf for a gain of zero."""
    with np.errstate(divide="ignore"):
        return np.log(gains)


def sampler(law: Fading) -> Callable[[Generator], np.ndarray]:
    """A function that draws `CHUNK` independent u from a law with scalar parameters."""
    definition = _resampled if has_samples(law) else _DEFINITIONS.get(type(law))
    if definition is None:
        return tabulate(law).draw
    gains = functools.partial(definition, law)
    return lambda rng: log_gains(gains(rng))
