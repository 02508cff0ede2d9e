"""The effective rate under a finite Markov chain.

Ψ is the largest eigenvalue of the transition matrix times each state's mean ψ. With h its right eigenvector,
Ψ = E[ψ·h]/E[h]. So the mean deficit is taken under the stationary law weighted by h.
"""

import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.base import PointMethod
from fbljax.model.codes.base import Snr
from fbljax.model.fading.markov import States
from fbljax.model.policies import Policy
from fbljax.numerics.arrays import shape_of, xp
from fbljax.numerics.perron import perron
from fbljax.numerics.quadrature import NOTHING, Scaled


def _states(link: Link) -> States:
    states = link.fading.chain()
    assert isinstance(states, States)
    return states


def _state_means(link: Link, terms: Scaled) -> Scaled:
    """The mean of terms at the atoms within each state, with the states along a new last axis."""
    states = _states(link)
    groups = xp.asarray(states.of_atoms).astype(np.int32)
    count = len(states.transition)
    log_weights = link.atoms().log_weights
    exponent = terms.exponent + log_weights + xp.zeros(shape_of(terms.factor), log_weights.dtype)
    top = xp.maximum(xp.by_group("max", xp.freeze(exponent), groups, count), NOTHING)
    sums = xp.by_group("sum", xp.exp(exponent - top[groups]) * terms.factor, groups, count)
    log_masses = xp.log(xp.by_group("sum", xp.exp(log_weights), groups, count))
    return Scaled(xp.moveaxis(top - log_masses, 0, -1), xp.moveaxis(sums, 0, -1))


class FiniteChain(PointMethod):
    """For `MarkovFading`, and for a trace with memory."""

    def supports(self, link: Link) -> bool:
        return isinstance(link.fading.chain(), States)

    def node_count(self, link: Link) -> int:
        states = _states(link)
        return len(states.of_atoms) + 4 * len(states.transition) ** 2

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        states = _states(link)
        near_one = link.ranked(near_one)
        for_deficit, for_excess = link.service.forms(near_one)
        snr = Snr.from_log(policy.received(link.atoms().log_gains))
        means = _state_means(link, link.service.form(near_one, snr))

        uses_deficit = near_one[..., None]
        deficits = xp.where(uses_deficit, means.factor, 0) * xp.exp(xp.where(uses_deficit, means.exponent, 0))
        shortfalls = link.ranked(for_deficit.a)[..., None] * deficits
        from_excess = Scaled(link.ranked(for_excess.log_floor())[..., None], 1.0).plus(means)
        psi = Scaled(
            xp.where(uses_deficit, 0, from_excess.exponent),
            xp.where(uses_deficit, xp.maximum(1 - shortfalls, 1e-30), from_excess.factor),
        )

        log_mgf, h = perron(states.transition, psi, near_one, shortfalls)
        weights = states.stationary * h.factor * xp.exp(h.exponent - h.exponent.max(-1, keepdims=True))
        deficit = (weights * deficits).sum(-1) / weights.sum(-1)
        return xp.where(near_one, for_deficit.rate_from_deficit(deficit), -log_mgf / for_excess.a)
