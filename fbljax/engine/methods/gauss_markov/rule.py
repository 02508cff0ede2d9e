"""The hidden states and the quadrature nodes of single points."""

import math
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.gauss_markov import survey
from fbljax.engine.methods.gauss_markov.lattice import (
    COUPLED,
    autocorrelation_time,
    chain_of,
    usual_state_count,
)
from fbljax.engine.methods.pieces import is_smooth, piece_edges
from fbljax.model.codes.base import Snr
from fbljax.model.policies import Policy, Threshold
from fbljax.numerics.adaptive import refine
from fbljax.numerics.arrays import join, stack, xp
from fbljax.numerics.quadrature import Scaled, in_order

BLOCK = 2 * COUPLED  # of hidden states, in a band
_MOST_DENSE_STATES = 4 * BLOCK
_MOST_GROWTH = 3  # how many times the usual number of hidden states NumPy may take
# ψ starts as a square root at a cut-off. Panels end at these distances in ln g from where it is flat.
_ABOVE_CUTOFF = (-10.0, -7.5, -5.5, -3.5, -1.5, 0.5)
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
    multiple = 8 if states <= _MOST_DENSE_STATES else BLOCK
    return multiple * math.ceil(states / multiple)


def _usual_states(link: Link) -> int:
    return _in_whole_blocks(math.ceil(usual_state_count(link) * (0.66 if _Effort.of(link).is_scan else 1)))


def _usual_panels(link: Link, states: int) -> int:
    return math.ceil(states / survey.STATES_IN_A_PANEL) + (4 if _Effort.of(link).is_scan else 6)


class Rule(NamedTuple):
    """Hidden `states` from the `first` on, and the `edges` of panels in u = ln z along a first axis."""

    first: Array
    states: int
    edges: Array
    nodes_in_a_panel: int

    @property
    def is_dense(self) -> bool:
        """Whether B is held whole. Otherwise it is a band of blocks."""
        return self.states <= _MOST_DENSE_STATES


def _potential(link: Link, policy: Policy, near_one: Array, u: Array) -> Scaled:
    """The deficit or the excess, times the chance of staying at the gain."""
    exponent, factor = link.service.form(near_one, Snr.from_log(policy.received(u)))
    return Scaled(exponent + chain_of(link).log_stay(u), factor)


def _landmarks(link: Link, policy: Policy, pieces: Array) -> list[Array]:
    """The gains at which a panel must end: kinks, and marks that grade the panels at a step or a cut-off."""
    hints = xp.freeze(link).hints
    marks = list(pieces[1:-1])
    if link.service.holds == "rate":
        marks += [policy.gain_for(x) for x in hints.panel_edges(xp.zeros(()), hints.service.a)[1:4]]
    if isinstance(policy, Threshold):
        marks += [policy.gain_for(hints.flat_below() + offset) for offset in _ABOVE_CUTOFF]
    return marks


def place_rule(link: Link, policy: Policy, near_one: Array) -> Rule:
    """The states and panels that a survey asks for, with more panels where ψ is not smooth."""
    effort = _Effort.of(link)
    frozen, frozen_policy = xp.freeze((link, policy))
    pieces = piece_edges(link.for_kinks(), policy, autocorrelation_time(link))
    ends = xp.freeze((pieces[0], pieces[-1]))
    usual = _usual_states(link)
    scope = survey.Scope(effort.depth, effort.survey_passes, xp.count(_MOST_GROWTH * usual, usual))
    found = survey.survey(frozen, frozen_policy, near_one, ends, scope)
    states = _in_whole_blocks(xp.count(xp.nan_to_num(found.last - found.first).max(), usual))
    edges = found.edges(xp.count(xp.nan_to_num(found.panels).max(), _usual_panels(link, states)))

    low = edges[0]
    high = edges[-1]
    if not is_smooth(link, policy):
        edges = xp.sort(join(edges, xp.clip(xp.freeze(pieces), low, high)), 0)
        integrand = Partial(_potential, frozen, frozen_policy, near_one)
        starts, _ = refine(integrand, edges, effort.adaptive_rounds)
        edges = in_order(join(starts, high[None]))
    elif len(pieces) > 2:
        marks = stack([low, *_landmarks(link, policy, pieces)])[1:]
        edges = in_order(join(edges, xp.clip(marks, low, high)))
    return Rule(found.first, states, edges, effort.nodes_in_a_panel)


def node_count(link: Link) -> int:
    """About how many nodes a compiled kernel holds."""
    panels = _usual_panels(link, _usual_states(link)) + 3 * link.hints.break_count
    if not link.power.constant:
        panels += len(_ABOVE_CUTOFF) + 2
    if link.power.function or not link.hints.smooth:
        panels += _ADAPTIVE_PANELS
    return panels * _Effort.of(link).nodes_in_a_panel


def matrix_elements(link: Link) -> int:
    """What one point holds: three copies of A, and two of B or of each panel's part of it."""
    nodes = node_count(link)
    states = _usual_states(link)
    if states <= _MOST_DENSE_STATES:
        return (3 * nodes + 2 * states) * states
    panels = nodes // _Effort.of(link).nodes_in_a_panel
    return (3 * nodes + 4 * panels * BLOCK) * 2 * BLOCK
