"""The effective rate under Gauss-Markov fading, point by point.

A survey picks the hidden states and the nodes. Ψ is then the Rayleigh quotient of B at its top eigenvector.
That is stationary in the vector, so a first derivative flows through one weighted sum alone.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, PointMethod, Term
from fbljax.engine.methods.gauss_markov import survey
from fbljax.engine.methods.gauss_markov.lattice import (
    COUPLED,
    autocorrelation_time,
    chain_of,
    law_ends,
    usual_state_count,
)
from fbljax.engine.methods.pieces import is_smooth, piece_edges
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import Diffusion
from fbljax.model.policies import Policy, Threshold
from fbljax.numerics.adaptive import refine
from fbljax.numerics.arrays import by_precision, join, stack, xp
from fbljax.numerics.bands import TallBand, top_eigenvector
from fbljax.numerics.quadrature import Scaled, in_order, panel_nodes

_BLOCK = 2 * COUPLED  # of hidden states, in a band
_MOST_DENSE_STATES = 4 * _BLOCK
_MOST_GROWTH = 3  # how many times the usual number of hidden states NumPy may take
_ABOVE_CUTOFF = (
    -10.0,
    -7.5,
    -5.5,
    -3.5,
    -1.5,
    0.5,
)  # in ln g, from where ψ is flat; ψ starts as a square root
_ADAPTIVE_PANELS = 400


class _Effort(NamedTuple):
    """What a refinement buys. `depth` is how many e-folds below its peak the integrand counts."""

    is_scan: bool
    depth: float
    survey_passes: int
    nodes_in_a_panel: int
    adaptive_rounds: int

    @classmethod
    def of(cls, link: Link) -> "_Effort":
        refinement = link.rule.refinement
        if refinement < 1:
            return cls(True, 11.0, 4, 8, 4)
        return cls(False, 20 + 4 * refinement, 5, math.ceil(12 * refinement), 12)


def _in_whole_blocks(states: int) -> int:
    multiple = 8 if states <= _MOST_DENSE_STATES else _BLOCK
    return multiple * math.ceil(states / multiple)


def _usual_states(link: Link) -> int:
    return _in_whole_blocks(math.ceil(usual_state_count(link) * (0.66 if _Effort.of(link).is_scan else 1)))


def _usual_panels(link: Link, states: int) -> int:
    return math.ceil(states / survey.STATES_IN_A_PANEL) + (4 if _Effort.of(link).is_scan else 6)


class _Rule(NamedTuple):
    """`count` hidden states from `first`, and the edges of the panels in u = ln z along a first axis."""

    first: Array
    count: int
    edges: Array


def _potential(link: Link, policy: Policy, near_one: Array, u: Array) -> Scaled:
    """The deficit or the excess, times the chance of staying at the gain."""
    exponent, factor = link.service.form(near_one, Snr.from_log(policy.received(u)))
    return Scaled(exponent + chain_of(link).log_stay(u), factor)


def _landmarks(link: Link, policy: Policy, pieces: Array) -> list[Array]:
    """The gains at which a panel must end: kinks, and marks that grade the panels at a step or a cut-off."""
    hints = xp.freeze(link).hints
    marks = list(pieces[1:-1]) if len(pieces) > 2 else []
    if link.service.holds == "rate":
        marks += [policy.gain_for(x) for x in hints.panel_edges(xp.zeros(()), hints.service.a)[1:4]]
    if isinstance(policy, Threshold):
        marks += [policy.gain_for(hints.flat_below() + offset) for offset in _ABOVE_CUTOFF]
    return marks


def _place_rule(link: Link, policy: Policy, near_one: Array) -> _Rule:
    effort = _Effort.of(link)
    frozen, frozen_policy = xp.freeze((link, policy))
    pieces = piece_edges(link.for_kinks(), policy, autocorrelation_time(link))
    ends = xp.freeze((pieces[0], pieces[-1]))
    usual = _usual_states(link)
    scope = survey.Scope(effort.depth, effort.survey_passes, xp.count(_MOST_GROWTH * usual, usual))
    found = survey.survey(frozen, frozen_policy, near_one, ends, scope)
    first = found.first
    count = _in_whole_blocks(xp.count(xp.nan_to_num(found.last - first).max(), usual))
    edges = found.edges(xp.count(xp.nan_to_num(found.panels).max(), _usual_panels(link, count)))

    low, high = edges[0], edges[-1]
    if not is_smooth(link, policy):
        edges = xp.sort(join(edges, xp.clip(xp.freeze(pieces), low, high)), 0)
        integrand = Partial(_potential, frozen, frozen_policy, near_one)
        starts, _ = refine(integrand, edges, effort.adaptive_rounds)
        return _Rule(first, count, in_order(join(starts, high[None])))
    if marks := _landmarks(link, policy, pieces):
        edges = in_order(join(edges, xp.clip(stack([low, *marks])[1:], low, high)))
    return _Rule(first, count, edges)


def _by_point(x: Array, shape: tuple[int, ...]) -> Array:
    """A number of each point, on the axes of a `TallBand`."""
    return xp.broadcast_to(x, shape).reshape(-1, 1, 1, 1)


def _by_row(x: Array, rule: _Rule) -> Array:
    """From the axes (node, panel, points...) to a vector over the rows of the couplings."""
    rows = x.reshape(*x.shape[:2], -1).T[..., None]
    return rows.reshape(len(rows), 1, -1, 1) if rule.count <= _MOST_DENSE_STATES else rows


def _couplings(link: Link, rule: _Rule, u: Array, log_density: Array) -> tuple[TallBand, Array]:
    """A, with a row for each node of this density, and the roots of the hidden states' stationary law."""
    shape = u.shape[2:]
    chain = jax.tree.map(
        lambda x: _by_point(x, shape) if np.size(x) > 1 else xp.reshape(x, ()), chain_of(link)
    )
    first = _by_point(rule.first, shape)
    states = first + xp.arange(rule.count, dtype=u.dtype)
    half_log_law = xp.once(chain.log_stationary(states) / 2)
    gains = _by_row(u, rule)
    if rule.count <= _MOST_DENSE_STATES:
        membership = None
        coupled_states = states
        coupled_law = half_log_law
        block = rule.count
    else:
        pairs = rule.count // _BLOCK - 1
        centres = xp.freeze(chain.index_of(gains[:, :, :1]) + chain.index_of(gains[:, :, -1:])) / 2 - first
        pair = xp.clip(xp.floor((centres - COUPLED) / _BLOCK), 0, pairs - 1)
        membership = (pair[:, None, :, 0, 0] == xp.arange(pairs)[:, None]).astype(u.dtype)
        coupled_states = first + pair * _BLOCK + xp.arange(2 * _BLOCK, dtype=u.dtype)
        coupled_law = xp.once(chain.log_stationary(coupled_states) / 2)
        block = _BLOCK
    logs = chain.log_conditional(coupled_states, gains) + _by_row(log_density / 2, rule) - coupled_law
    roots = xp.exp(half_log_law).reshape(len(first), -1, block, 1).swapaxes(0, 1)
    return TallBand(xp.exp(xp.maximum(logs, -110)), membership), roots


class _Eigenproblem(NamedTuple):
    """B = S·Aᵀ·diag(widths·ψ)·A·S, where the diagonal matrix S holds the `scales`.

    Where the deficit is taken, S makes B at ψ = 1 exactly a Markov chain. Its eigenvalue is then one, and its
    eigenvector is `unperturbed`. Elsewhere S is one and `unperturbed` is zero.

    Attributes:
        terms: at each node, the deficit where `takes_deficit`, and else ψ.
        a: theta·m where `takes_deficit`, and else one.
        unperturbed_rows: A·S·unperturbed.
    """

    couplings: TallBand
    widths: Array
    terms: Array
    a: Array
    takes_deficit: Array
    scales: Array
    unperturbed: Array
    unperturbed_rows: Array


class _Eigenvector(NamedTuple):
    """overlap·unperturbed + a·correction. The correction stays finite as a goes to zero."""

    overlap: Array
    correction: Array


def _sum_of_states(x: Array) -> Array:
    return x.sum((0, 2), keepdims=True)


def _sum_of_rows(x: Array) -> Array:
    return x.sum((1, 2), keepdims=True).swapaxes(0, 1)


def _eigenvector(problem: _Eigenproblem) -> _Eigenvector:
    # At a smaller a the correction would be lost in rounding, and it hardly depends on a there.
    a = problem.a + xp.freeze(xp.maximum(by_precision(problem.a, 3e-8, 1e-3) - problem.a, 0))
    psi = xp.where(problem.takes_deficit, xp.maximum(1 - a * problem.terms, 0), problem.terms)
    vector = top_eigenvector(problem.couplings.gram(problem.widths * psi).scaled(problem.scales))
    overlap = _sum_of_states(vector * problem.unperturbed) / (_sum_of_states(problem.unperturbed**2) + 1e-30)
    return _Eigenvector(overlap, (vector - overlap * problem.unperturbed) / a.swapaxes(0, 1))


def _rayleigh_quotient(problem: _Eigenproblem, vector: _Eigenvector) -> Array:
    """The mean deficit (1 − Ψ)/a where it is taken, and else Ψ."""
    overlap, correction = vector
    a = problem.a.swapaxes(0, 1)
    correction_rows = problem.couplings.times(problem.scales * correction)
    rows = overlap.swapaxes(0, 1) * problem.unperturbed_rows + problem.a * correction_rows
    # With no deficit at all, the quotient would fall short of one by a² times this.
    roughness = _sum_of_states(correction**2) - _sum_of_rows(problem.widths * correction_rows**2)
    total = (
        _sum_of_rows(problem.widths * problem.terms * rows**2)
        + problem.takes_deficit.swapaxes(0, 1) * a * roughness
    )
    return total / _sum_of_states((overlap * problem.unperturbed + a * correction) ** 2)


def _eigenproblem(
    couplings: TallBand, roots: Array, widths: Array, terms: Array, a: Array, takes_deficit: Array
) -> _Eigenproblem:
    roots = xp.where(takes_deficit.swapaxes(0, 1), roots, 0)
    rows = couplings.times(roots)
    tiny = by_precision(roots, 1e-30, 1e-9)
    scales = xp.sqrt((roots + tiny) / (couplings.transposed_times(widths * rows) + tiny))
    return _Eigenproblem(
        couplings, widths, terms, xp.where(takes_deficit, a, 1), takes_deficit, scales, roots / scales, rows
    )


class GaussMarkov(PointMethod):
    """For Rayleigh, Nakagami and log-normal fading with a `correlation`."""

    def supports(self, link: Link) -> bool:
        return isinstance(link.fading.chain(), Diffusion)

    def node_count(self, link: Link) -> int:
        panels = _usual_panels(link, _usual_states(link)) + 3 * link.hints.break_count
        if not link.power.constant:
            panels += len(_ABOVE_CUTOFF) + 2
        if link.power.function or not link.hints.smooth:
            panels += _ADAPTIVE_PANELS
        return panels * _Effort.of(link).nodes_in_a_panel

    def cost(self, link: Link) -> Cost:
        """Three copies of A, and two of B or of each panel's part of it."""
        nodes = self.node_count(link)
        states = _usual_states(link)
        is_dense = states <= _MOST_DENSE_STATES
        width = states if is_dense else 2 * _BLOCK
        groups = 1 if is_dense else nodes // _Effort.of(link).nodes_in_a_panel
        return [*super().cost(link), Term((3 * nodes + 2 * groups * width) * width, link.shape)]

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        effort = _Effort.of(link)
        rule = _place_rule(link, policy, near_one)
        u, widths = panel_nodes(rule.edges, effort.nodes_in_a_panel)
        shape = u.shape[2:]

        for_deficit, for_excess = link.service.forms(near_one)
        form = link.service.form(near_one, Snr.from_log(policy.received(u)))
        from_excess = Scaled(for_excess.log_floor(), 1.0).plus(form)
        exponent = xp.where(near_one, 0, xp.freeze(from_excess.exponent))
        psi_factor = xp.where(near_one, 1 - for_deficit.a * form.factor, from_excess.factor)
        level = xp.where(
            near_one, 0, (exponent + xp.freeze(chain_of(link)).log_stay(xp.freeze(u))).max((0, 1))
        )

        # If the law's centre does not matter, Ψ is far enough from one to do without the deficit.
        centre_low, centre_high = law_ends(xp.freeze(link), 1.0)
        takes_deficit = near_one & (rule.edges[0] < centre_low) & (rule.edges[-1] > centre_high)
        problem = _eigenproblem(
            *_couplings(link, rule, u, link.law.log_density(u) + (exponent - level)),
            _by_row(widths, rule),
            _by_row(xp.where(takes_deficit, form.factor, psi_factor), rule),
            _by_point(for_deficit.a, shape),
            _by_point(takes_deficit, shape),
        )
        vector = _eigenvector(problem if link.order > 1 else xp.freeze(problem))
        mean = _rayleigh_quotient(problem, vector).reshape(shape)

        log_mgf = level + xp.log(xp.where(takes_deficit, 1, mean))
        # The hidden states may leave out the law's bulk, where ψ is at least its floor.
        log_mgf = xp.maximum(log_mgf, link.service.log_floor())
        from_deficit = for_deficit.rate_from_deficit(xp.where(takes_deficit, mean, 0))
        return xp.where(takes_deficit, from_deficit, -log_mgf / xp.where(takes_deficit, 1, link.service.a))
