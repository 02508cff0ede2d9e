"""Random gains u = ln z in their order, each law by its own definition. A path starts in the steady state."""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from fbljax.model.fading.base import Discrete, Fading
from fbljax.model.fading.clarke import SEGMENT, clarke_gains
from fbljax.model.fading.diffusions import GammaChain, GaussianChain
from fbljax.model.fading.markov import States
from fbljax.model.fading.sampling import CHUNK, Rows, log_gains, sampler


@jax.jit
def _amplitudes(last: Array, rho: Array, along: Array, across: Array) -> Array:
    """The length of a Gauss-Markov vector, from its fresh noise along it and the squared noise across."""
    return lax.scan(lambda r, w: (jnp.sqrt((rho * r + w[0]) ** 2 + w[1]),) * 2, last, (along, across))[1]


@jax.jit
def _autoregression(last: Array, rho: Array, noise: Array) -> Array:
    return lax.scan(lambda y, w: (rho * y + w,) * 2, last, noise)[1]


@jax.jit
def _visits(last: Array, sums: Array, uniform: Array) -> Array:
    return lax.scan(lambda j, p: ((sums[j, :-1] <= p).sum(),) * 2, last, uniform)[1]


def _gamma(chain: GammaChain, rng: Generator) -> Iterator[np.ndarray]:
    rho, order = float(chain.correlation), float(chain.order)
    path, rest = np.sqrt(rng.gamma(order, size=1)), 1 - rho * rho
    while True:
        noise = rng.normal(0, math.sqrt(rest / 2), CHUNK), rng.gamma(order - 0.5, rest, CHUNK)
        path = np.asarray(_amplitudes(path[-1], rho, *noise))
        yield log_gains(path * path / order) + float(chain.log_mean)


def _gaussian(chain: GaussianChain, rng: Generator) -> Iterator[np.ndarray]:
    rho, sigma, path = float(chain.correlation), float(chain.sigma), rng.standard_normal(1)
    while True:
        path = np.asarray(_autoregression(path[-1], rho, rng.normal(0, math.sqrt(1 - rho * rho), CHUNK)))
        yield sigma * (path - sigma / 2)


def atoms_by_state(law: Fading, states: States) -> np.ndarray:
    """ln of each atom's chance in each state, a state to a row."""
    assert isinstance(law, Discrete)
    members = np.asarray(states.of_atoms) == np.arange(len(states.transition))[:, None]
    logs = np.where(members, np.asarray(law.atoms().log_weights), -np.inf)
    return logs - np.logaddexp.reduce(logs, 1, keepdims=True)


def _finite(law: Discrete, states: States, rng: Generator) -> Iterator[np.ndarray]:
    atoms, sums = Rows.of(atoms_by_state(law, states)), np.cumsum(states.transition, 1)
    path = rng.choice(len(sums), 1, p=np.asarray(states.stationary))
    while True:
        path = np.asarray(_visits(path[-1], sums, rng.random(CHUNK)))
        yield np.asarray(law.atoms().log_gains)[atoms.draw(path, rng)]


def coherence(law: Fading, doppler: float | None = None) -> float:
    """About how many blocks the channel takes to forget its past: one if they are independent."""
    chain = law.chain()
    return max(min(1 / chain.gap() if chain else 1, 1 / doppler if doppler else math.inf), 1)


def path_of(law: Fading, rng: Generator, doppler: float | None = None) -> Iterator[np.ndarray]:
    """`CHUNK` gains at a time, from a law with scalar parameters; by Clarke's model at a `doppler`."""
    if doppler is not None:
        segments = (log_gains(clarke_gains(doppler, int(law.branches), rng)) for _ in itertools.count())
        return (part for segment in segments for part in segment.reshape(SEGMENT // CHUNK, CHUNK))
    match law.chain():
        case GammaChain() as chain:
            return _gamma(chain, rng)
        case GaussianChain() as chain:
            return _gaussian(chain, rng)
        case States() as states if isinstance(law, Discrete):
            return _finite(law, states, rng)
    return map(sampler(law), itertools.repeat(rng))
