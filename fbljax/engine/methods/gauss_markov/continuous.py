"""The effective rate under Gauss-Markov fading, point by point.

`rule` picks the hidden states and the nodes, this file couples them, and `eigenproblem` gives Ψ.
"""

import jax
import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, PointMethod, Term
from fbljax.engine.methods.gauss_markov.eigenproblem import eigenproblem, eigenvector, rayleigh_quotient
from fbljax.engine.methods.gauss_markov.lattice import (
    COUPLED,
    chain_of,
    law_ends,
)
from fbljax.engine.methods.gauss_markov.rule import BLOCK, Rule, matrix_elements, node_count, place_rule
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import Diffusion
from fbljax.model.policies import Policy
from fbljax.numerics.arrays import xp
from fbljax.numerics.bands import TallBand
from fbljax.numerics.quadrature import Scaled, panel_nodes


def _by_point(x: Array, shape: tuple[int, ...]) -> Array:
    """A number of each point, on the axes of a `TallBand`."""
    return xp.broadcast_to(x, shape).reshape(-1, 1, 1, 1)


def _by_row(x: Array, rule: Rule) -> Array:
    """From the axes (node, panel, points...) to a vector over the rows of the couplings."""
    rows = x.reshape(*x.shape[:2], -1).T[..., None]
    return rows.reshape(len(rows), 1, -1, 1) if rule.is_dense else rows


def _couplings(link: Link, rule: Rule, u: Array, log_density: Array) -> tuple[TallBand, Array]:
    """A, with a row for each node of this density, and the roots of the hidden states' stationary law."""
    shape = u.shape[2:]
    chain = jax.tree.map(
        lambda x: _by_point(x, shape) if np.size(x) > 1 else xp.reshape(x, ()), chain_of(link)
    )
    first = _by_point(rule.first, shape)
    states = first + xp.arange(rule.states, dtype=u.dtype)
    half_log_law = xp.once(chain.log_stationary(states) / 2)
    gains = _by_row(u, rule)
    if rule.is_dense:
        membership = None
        coupled_states = states
        coupled_law = half_log_law
        block = rule.states
    else:
        pairs = rule.states // BLOCK - 1
        centres = xp.freeze(chain.index_of(gains[:, :, :1]) + chain.index_of(gains[:, :, -1:])) / 2 - first
        pair = xp.clip(xp.floor((centres - COUPLED) / BLOCK), 0, pairs - 1)
        membership = (pair[:, None, :, 0, 0] == xp.arange(pairs)[:, None]).astype(u.dtype)
        coupled_states = first + pair * BLOCK + xp.arange(2 * BLOCK, dtype=u.dtype)
        coupled_law = xp.once(chain.log_stationary(coupled_states) / 2)
        block = BLOCK
    logs = chain.log_conditional(coupled_states, gains) + _by_row(log_density / 2, rule) - coupled_law
    roots = xp.exp(half_log_law).reshape(len(first), -1, block, 1).swapaxes(0, 1)
    return TallBand(xp.exp(xp.maximum(logs, -110)), membership), roots


class GaussMarkov(PointMethod):
    """For Rayleigh, Nakagami and log-normal fading with a `correlation`."""

    def supports(self, link: Link) -> bool:
        return isinstance(link.fading.chain(), Diffusion)

    def node_count(self, link: Link) -> int:
        return node_count(link)

    def cost(self, link: Link) -> Cost:
        return [*super().cost(link), Term(matrix_elements(link), link.shape)]

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        rule = place_rule(link, policy, near_one)
        u, widths = panel_nodes(rule.edges, rule.nodes_in_a_panel)
        shape = u.shape[2:]

        for_deficit, for_excess = link.service.forms(near_one)
        form = link.service.form(near_one, Snr.from_log(policy.received(u)))
        from_excess = Scaled(for_excess.log_floor(), 1.0).plus(form)
        exponent = xp.where(near_one, 0, xp.freeze(from_excess.exponent))
        psi_factor = xp.where(near_one, 1 - for_deficit.a * form.factor, from_excess.factor)
        potential = exponent + xp.freeze(chain_of(link)).log_stay(xp.freeze(u))
        level = xp.where(near_one, 0, potential.max((0, 1)))  # B is divided by its exponential

        # If the law's centre does not matter, Ψ is far enough from one to do without the deficit.
        centre_low, centre_high = law_ends(xp.freeze(link), 1.0)
        takes_deficit = near_one & (rule.edges[0] < centre_low) & (rule.edges[-1] > centre_high)
        problem = eigenproblem(
            *_couplings(link, rule, u, link.law.log_density(u) + (exponent - level)),
            _by_row(widths, rule),
            _by_row(xp.where(takes_deficit, form.factor, psi_factor), rule),
            _by_point(for_deficit.a, shape),
            _by_point(takes_deficit, shape),
        )
        vector = eigenvector(problem if link.order > 1 else xp.freeze(problem))
        mean = rayleigh_quotient(problem, vector).reshape(shape)

        log_mgf = level + xp.log(xp.where(takes_deficit, 1, mean))
        # The hidden states may leave out the law's bulk, where ψ is at least its floor.
        log_mgf = xp.maximum(log_mgf, link.service.log_floor())
        from_deficit = for_deficit.rate_from_deficit(xp.where(takes_deficit, mean, 0))
        return xp.where(takes_deficit, from_deficit, -log_mgf / xp.where(takes_deficit, 1, link.service.a))
