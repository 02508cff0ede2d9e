"""Sample paths of u = ln z, each drawn by its law's own definition. A path starts in the steady state."""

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
def _amplitudes(start: Array, rho: Array, along: Array, across: Array) -> Array:
    """The length of a Gauss-Markov vector, from its fresh noise along it and the squared noise across."""

    def step(length: Array, noise: tuple[Array, Array]) -> tuple[Array, Array]:
        parallel, squared_across = noise
        length = jnp.sqrt((rho * length + parallel) ** 2 + squared_across)
        return length, length

    return lax.scan(step, start, (along, across))[1]


@jax.jit
def _autoregression(start: Array, rho: Array, noise: Array) -> Array:
    def step(value: Array, fresh: Array) -> tuple[Array, Array]:
        value = rho * value + fresh
        return value, value

    return lax.scan(step, start, noise)[1]


@jax.jit
def _visits(start: Array, cumulative: Array, uniform: Array) -> Array:
    """The states of a finite chain, from the running sums of its transition's rows and uniform draws."""

    def step(state: Array, draw: Array) -> tuple[Array, Array]:
        state = (cumulative[state, :-1] <= draw).sum()
        return state, state

    return lax.scan(step, start, uniform)[1]


def _gamma(chain: GammaChain, rng: Generator) -> Iterator[np.ndarray]:
    rho = float(chain.correlation)
    order = float(chain.order)
    fresh_variance = 1 - rho * rho
    path = np.sqrt(rng.gamma(order, size=1))
    while True:
        along = rng.normal(0, math.sqrt(fresh_variance / 2), CHUNK)
        across = rng.gamma(order - 0.5, fresh_variance, CHUNK)
        path = np.asarray(_amplitudes(path[-1], rho, along, across))
        yield log_gains(path * path / order) + float(chain.log_mean)


def _gaussian(chain: GaussianChain, rng: Generator) -> Iterator[np.ndarray]:
    rho = float(chain.correlation)
    sigma = float(chain.sigma)
    path = rng.standard_normal(1)
    while True:
        noise = rng.normal(0, math.sqrt(1 - rho * rho), CHUNK)
        path = np.asarray(_autoregression(path[-1], rho, noise))
        yield sigma * (path - sigma / 2)


def atoms_by_state(law: Fading, states: States) -> np.ndarray:
    """ln of each atom's chance in each state, a state to a row."""
    assert isinstance(law, Discrete)
    members = np.asarray(states.of_atoms) == np.arange(len(states.transition))[:, None]
    logs = np.where(members, np.asarray(law.atoms().log_weights), -np.inf)
    return logs - np.logaddexp.reduce(logs, 1, keepdims=True)


def _finite(law: Discrete, states: States, rng: Generator) -> Iterator[np.ndarray]:
    atoms = Rows.of(atoms_by_state(law, states))
    cumulative = np.cumsum(states.transition, 1)
    path = rng.choice(len(cumulative), 1, p=np.asarray(states.stationary))
    while True:
        path = np.asarray(_visits(path[-1], cumulative, rng.random(CHUNK)))
        yield np.asarray(law.atoms().log_gains)[atoms.draw(path, rng)]


def coherence(law: Fading, doppler: float | None = None) -> float:
    """About how many blocks the channel takes to forget its past: one if they are independent."""
    chain = law.chain()
    by_chain = 1 / chain.gap() if chain else 1
    by_doppler = 1 / doppler if doppler else math.inf
    return max(min(by_chain, by_doppler), 1)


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
