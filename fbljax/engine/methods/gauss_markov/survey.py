"""Which gains and hidden states matter to one link, and how finely the gains must be resolved.

A long backlog is built at the gains where ψ times the chance of staying is largest, which can lie far out in
the law's tail. The logarithm of that product is the potential, and its peak is about ln Ψ. Away from the peak
the eigenvector decays. A survey finds both on a few dozen gains, which it moves to where they are needed.
Nothing here has a derivative. Throughout, u = ln z, and depths are in e-folds.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.gauss_markov.lattice import chain_of, law_ends
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import STEP
from fbljax.model.policies import Policy
from fbljax.numerics.arrays import along, stack, xp
from fbljax.numerics.products import transform

STATES_IN_A_PANEL = 6.0
_DEVIATIONS_IN_A_PANEL = 4.5  # of a peak in the integrand
_WIDEST_PANEL = 3.5  # in u or ln g, where the law or ψ bends
_MARGIN = 8  # hidden states that matter beyond the likeliest one of the last gain that does
_CELLS = 32
_LOWEST_POTENTIAL = -1e15
_LEAST_LOG_PSI_NEAR_ONE = -3.0


class Scope(NamedTuple):
    """How thorough a survey is.

    Attributes:
        depth: how far below its peak the integrand counts.
        most_states: if more hidden states matter, this many are taken around the peak.
    """

    depth: float
    passes: int
    most_states: int


class Survey(NamedTuple):
    """What matters at each point.

    Attributes:
        gains: along a first axis, rising values of u that span it. The cells between them need equally many
            nodes.
        panels: how many panels of the rule those cells need in all.
        first: the first hidden state that matters, and `last` the last one.
    """

    gains: Array
    panels: Array
    first: Array
    last: Array

    def edges(self, panels: int) -> Array:
        """The edges in u of this many panels, which share the need for nodes equally."""
        return _resampled(self.gains, np.linspace(0, 1, _CELLS + 1), panels)


def _resampled(values: Array, knots: np.ndarray, cells: int) -> Array:
    """Linear interpolation along the first axis, from `knots` to equal cells between 0 and 1."""
    grid = np.linspace(0, 1, cells + 1)
    return transform(np.stack([np.interp(grid, knots, unit) for unit in np.eye(len(knots))], 1), values)


def _steps(x: Array) -> Array:
    return x[1:] - x[:-1]


def _lesser(x: Array) -> Array:
    """For each cell, the lesser of the values at its two ends."""
    return xp.minimum(x[1:], x[:-1])


def _running_sum(of_cells: Array) -> Array:
    """At each gain, the sum over the cells below it. A product compiles much faster than `cumsum`."""
    return transform(np.tri(_CELLS + 1, _CELLS, -1), of_cells)


def _equal_shares(gains: Array, weights: Array) -> Array:
    """New gains, whose cells share the weights equally. Weightless cells at the ends are left out."""
    sums = _running_sum(weights)
    cuts = sums[-1] * along(np.linspace(1e-5, 1 - 1e-5, _CELLS + 1), gains.ndim)
    below_cut = xp.clip((cuts - sums[:-1]) * (1 / (weights + 1e-20)), 0, 1)
    return gains[0] + (_steps(gains) * below_cut).sum(1)


def _lower_bound(potential: Array, widths: Array) -> Array:
    """About the least that ln Ψ can be: a level of the potential, less the cost of keeping above it."""
    room = xp.where(_lesser(potential) >= potential[:, None], widths, 0).sum(1)
    return (potential - xp.log(1 + (2 * np.pi / STEP) ** 2 / (room * room + 0.05)) / 2).max(0)


def _depths(potential: Array, widths: Array) -> Array:
    """How far each gain lies below those that matter most. `widths` are the cells', in hidden states.

    Where the potential is below ln Ψ, the eigenvector decays by the root of the difference (WKB).
    """
    shortfall = _lower_bound(potential, widths) - potential
    decay = _running_sum(STEP * xp.sqrt(2 * xp.clip(_lesser(shortfall), 0, 200)) * widths)
    from_peaks = xp.where(shortfall <= 0, xp.abs(decay - decay[:, None]), xp.inf).min(1)
    return xp.maximum(shortfall, from_peaks)


def _deviations(log_peak: Array, depth: float) -> Array:
    """How many deviations of a Gaussian each cell would span, to change by as much this far from its top."""
    drop = xp.minimum(log_peak.max(0) - log_peak, depth)
    return xp.sqrt(2 * xp.maximum(drop[1:], 0)) - xp.sqrt(2 * xp.maximum(drop[:-1], 0))


def _graded(x: Array, low: Array, high: Array | float) -> Array:
    """The widths of the cells in x, which count for less and less away from the range `low` to `high`."""
    outside = x - xp.clip(x, low, high)
    return _steps(x - outside + outside * 2 / (1 + xp.sqrt(1 + xp.abs(outside))))


def _panels_for_bends(link: Link, gains: Array, received: Array) -> Array:
    """How many panels each cell needs where ψ, or the law beside a deep fade, turns from flat to steep."""
    flat = link.hints.flat_below()
    knee = link.fading.log_mean() + xp.log(1 - chain_of(link).persistence)
    widest = min(_WIDEST_PANEL, 6 * link.hints.step())
    for_psi = _graded(xp.maximum(received, flat - 30), flat, 0.0) / widest
    return xp.maximum(xp.abs(for_psi), _graded(gains, knee - 2, knee + 2) / _WIDEST_PANEL)


def _state_range(link: Link, indices: Array, peak: Array, matters: Array, most: int) -> tuple[Array, Array]:
    """The first and the last hidden state for the cells that matter, or for those around the peak's index."""
    first = xp.floor(xp.where(matters, indices[:-1], xp.inf).min(0)) - _MARGIN
    first = xp.maximum(first, chain_of(link).lowest_index)
    last = xp.ceil(xp.where(matters, indices[1:], -xp.inf).max(0)) + _MARGIN
    first = xp.maximum(first, xp.minimum(xp.floor(peak) - most // 2, last - most))
    return first, xp.minimum(last, first + most)


def _refined(
    link: Link, policy: Policy, log_floor: Array, scope: Scope, number: Array, previous: Survey
) -> Survey:
    """One pass of a survey. Until the final one, it also looks for a narrow peak hidden between two gains."""
    chain = chain_of(link)
    is_final = number == scope.passes - 1
    # A cell that reached far beyond the hidden states would draw the panels away from them.
    within_states = xp.clip(previous.gains, chain.gain_at(previous.first), chain.gain_at(previous.last))
    gains = xp.where(is_final, within_states, previous.gains)
    service = link.with_service(theta=xp.maximum(link.service.theta, 1e-30)).service
    received = policy.received(gains)
    stay = chain.log_stay(gains)
    excess = xp.fmax(service.log_excess(Snr.from_log(received)) + stay, _LOWEST_POTENTIAL)
    potential = xp.once(xp.logaddexp(excess, log_floor + stay))
    indices = chain.index_of(gains)
    widths = _steps(indices)

    is_shallow = _lesser(_depths(potential, widths)) < scope.depth
    peak = xp.where(potential < potential.max(0), xp.inf, indices).min(0)
    first_state, last_state = _state_range(link, indices, peak, is_shallow, scope.most_states)
    shallow_cells = _running_sum(is_shallow.astype(gains.dtype))
    is_between = (shallow_cells[1:] > 0) & (shallow_cells[:-1] < shallow_cells[-1])
    matters = is_between & (indices[1:] >= first_state) & (indices[:-1] <= last_state)

    for_excess = xp.abs(_deviations(excess, scope.depth))
    for_peaks = xp.maximum(for_excess, xp.abs(_deviations(stay, scope.depth))) / _DEVIATIONS_IN_A_PANEL
    squares = for_peaks**2 + (widths / STATES_IN_A_PANEL) ** 2 + _panels_for_bends(link, gains, received) ** 2
    panels = xp.where(matters, xp.sqrt(squares), 0)
    may_hide_peak = _lesser(-excess) <= -excess.max(0)
    exploring = xp.minimum(panels, 3) + may_hide_peak * xp.where(matters, for_excess**2 / 8, 3)
    weights = xp.where(is_final, panels, exploring)
    return Survey(_equal_shares(gains, weights), weights.sum(0), first_state, last_state)


def survey(link: Link, policy: Policy, near_one: Array, ends: tuple[Array, Array], scope: Scope) -> Survey:
    """A survey between the two `ends`. Its first pass gives half of its cells to the law's bulk."""
    low, high = ends
    bulk_low, bulk_high = law_ends(link, 8.0)
    corners = stack([low, xp.maximum(bulk_low, low), bulk_high, high])
    gains = _resampled(corners, np.array([0, 0.35, 0.85, 1]), _CELLS)
    # The deficit is largest where ψ is least, so near Ψ = 1 those gains matter too.
    log_floor = xp.maximum(link.service.log_floor(), xp.where(near_one, _LEAST_LOG_PSI_NEAR_ONE, -xp.inf))
    zero = xp.zeros_like(gains[0])
    one_pass = partial(_refined, link, policy, log_floor, scope)
    return xp.repeat_loop(scope.passes, one_pass, Survey(gains, zero, zero, zero))
