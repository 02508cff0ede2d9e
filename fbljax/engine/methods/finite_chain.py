"""The effective rate under a finite chain."""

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
    """Of terms at the atoms, along a new last axis."""
    states, log_weights = _states(link), link.atoms().log_weights
    groups, count = xp.asarray(states.of_atoms).astype(np.int32), len(states.transition)
    exponent = terms.exponent + log_weights + xp.zeros(shape_of(terms.factor), log_weights.dtype)
    top = xp.maximum(xp.by_group("max", xp.freeze(exponent), groups, count), NOTHING)
    sums = xp.by_group("sum", xp.exp(exponent - top[groups]) * terms.factor, groups, count)
    log_masses = xp.log(xp.by_group("sum", xp.exp(log_weights), groups, count))
    return Scaled(xp.moveaxis(top - log_masses, 0, -1), xp.moveaxis(sums, 0, -1))


class FiniteChain(PointMethod):
    def node_count(self, link: Link) -> int:
        return len(_states(link).of_atoms) + 4 * len(_states(link).transition) ** 2

    def supports(self, link: Link) -> bool:
        return isinstance(link.fading.chain(), States)

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        states, near_one = _states(link), link.ranked(near_one)
        for_deficit, for_excess = link.service.forms(near_one)
        means = _state_means(
            link, link.service.form(near_one, Snr.from_log(policy.received(link.atoms().log_gains)))
        )
        flags = near_one[..., None]
        deficits = xp.where(flags, means.factor, 0) * xp.exp(xp.where(flags, means.exponent, 0))
        psi = Scaled(link.ranked(for_excess.log_floor())[..., None], 1.0).plus(means)
        near_one_value = xp.maximum(1 - link.ranked(for_deficit.a)[..., None] * deficits, 1e-30)
        psi = Scaled(xp.where(flags, 0, psi.exponent), xp.where(flags, near_one_value, psi.factor))
        log_psi, h = perron(states.transition, psi)
        weights = states.stationary * h.factor * xp.exp(h.exponent - h.exponent.max(-1, keepdims=True))
        # h is the eigenvector of P·ψ, so the gain of the next block is weighted by it.
        deficit = (weights * deficits).sum(-1) / weights.sum(-1)
        return xp.where(near_one, for_deficit.rate_from_deficit(deficit), -log_psi / for_excess.a)
