"""Ψ over a grid at constant power, under Gauss-Markov fading.

On nodes in received SNR, ψ depends on the service alone (the rows) and the coupling A on the channel alone
(the columns). So one step of the power method, x ← Aᵀ·(ψ·(A·x)), is two matrix products for a whole column.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.base import Cost, GridMethod, Table, Term
from fbljax.engine.methods.gauss_markov.lattice import (
    COUPLED,
    autocorrelation_time,
    chain_of,
    law_ends,
    usual_state_count,
)
from fbljax.engine.methods.shared_nodes import corners, near_one_rows
from fbljax.engine.methods.spans import peak_sharpness
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import Diffusion, half_width
from fbljax.numerics.arrays import along, planned_length, xp
from fbljax.numerics.lattices import PANEL, Panels, Trapezoid, trapezoid_step
from fbljax.numerics.products import Layout
from fbljax.numerics.quadrature import Scaled, negligible_depth, weighted_sum
from fbljax.numerics.trees import pytree, static

_HIGHEST_CORRELATION = 0.99  # beyond it the steps are so many that single points are quicker
_MOST_STATES = 256
_DEPTH = 22.0  # e-folds of the law that the hidden states cover


@pytree
class _Extremes:
    """Of ψ over all rows. SNRs are in x = ln g.

    Attributes:
        flat: the x below which no row has features.
        crest: the highest x at which negative rates make ψ peak.
        rise: how many e-folds such a peak can climb.
        contrast: ln of the largest ψ over the least.
    """

    flat: Array
    crest: Array
    rise: Array
    contrast: Array


@pytree
class _Plan:
    """The nodes run from `low` to `high` in x = ln g, at most `step` apart above the `knee`.

    `sharpness` is the order of a gamma law as narrow as the couplings, and `largest_a` is that of theta·m.
    """

    extremes: _Extremes
    low: Array
    knee: Array
    high: Array
    step: Array
    sharpness: Array
    largest_a: Array
    nodes: int = static(0)
    states: int = static(0)
    has_near_one: bool = static(True)


def _usual_nodes(link: Link) -> int:
    return PANEL * int((16 + 8 * bool(link.hints.break_count)) * (0.2 / (1 - link.slowest)) ** 0.4 + 12)


def _usual_states(link: Link) -> int:
    return min(usual_state_count(link) + 2 * COUPLED, _MOST_STATES)


def _highest_peak(link: Link, extremes: _Extremes) -> Array:
    """The highest ln z at which a channel may linger to build a backlog."""
    reachable = law_ends(link, autocorrelation_time(link) * extremes.rise)[1]
    return xp.minimum(extremes.crest - link.log_snr, reachable)


def _state_range(link: Link, extremes: _Extremes) -> tuple[Array, Array]:
    """Each column's first and last hidden state: for the law, and for its like around a lingering gain."""
    chain = chain_of(link)
    low, high = law_ends(link, _DEPTH)
    reachable = law_ends(link, autocorrelation_time(link) * extremes.contrast + 1)[0]
    deepest_peak = xp.maximum(extremes.flat - 2 - link.log_snr, reachable)
    highest_peak = _highest_peak(link, extremes)
    spread = half_width(chain.persistence)
    first = xp.minimum(chain.index_of(low), chain.index_of(deepest_peak) - spread)
    last = chain.index_of(highest_peak) + spread * (highest_peak > link.fading.log_mean())
    first = xp.maximum(xp.floor(first) - COUPLED, chain.lowest_index)
    last = xp.ceil(xp.maximum(chain.index_of(high), last)) + COUPLED // 2  # the end reflects, so needs less
    return first, xp.maximum(last, first + COUPLED)


def _rule(link: Link, plan: _Plan) -> Panels | Trapezoid:
    span = (plan.low, plan.knee, plan.high, plan.step)
    edges = [link.ranked(edge) for edge in link.hints.panel_edges(plan.sharpness, plan.largest_a)]
    return Panels.over(*span, edges) if edges else Trapezoid.over(*span)


def _plan(link: Link) -> _Plan:
    box = corners(link)
    hints = box.hints
    rise = hints.rise().max()
    extremes = _Extremes(
        flat=hints.flat_below().min(),
        crest=xp.log(hints.peak_snr(xp.full_like(rise, 1e-30)).max() + 1e-30),
        rise=rise,
        contrast=xp.minimum(xp.max(hints.log_peak() - box.service.log_floor()), 700),
    )
    first, last = _state_range(box, extremes)

    depth = negligible_depth(box.log_snr)
    time = autocorrelation_time(box)
    persistence = chain_of(box).persistence
    log_mean = box.fading.log_mean()
    bulk = box.law.outline(xp.full_like(rise, depth))
    deepest = (box.log_snr + law_ends(box, time * extremes.contrast + depth)[0]).min()
    knee = (box.log_snr + log_mean + xp.log((1 - persistence) / xp.sqrt(1 + bulk.sharpness))).min()
    knee = xp.minimum(extremes.flat, knee) + xp.min(bulk.knee - log_mean) - 1.2
    top = xp.minimum(chain_of(box).gain_at(last), law_ends(box, time * rise + depth)[1])
    narrowing = (
        (1 + persistence) / (1 - persistence) * xp.exp(xp.maximum(_highest_peak(box, extremes) - log_mean, 0))
    )
    sharpness = (1.3 * xp.maximum(bulk.sharpness, 1.5) * narrowing).max()
    plan = _Plan(
        extremes,
        low=xp.maximum(knee - depth / xp.min(bulk.tail_slope), deepest),
        knee=xp.maximum(knee, deepest - 2),
        high=(box.log_snr + xp.maximum(bulk.high, top)).max(),
        step=xp.minimum(trapezoid_step(peak_sharpness(sharpness, rise)), hints.step()),
        sharpness=sharpness,
        largest_a=box.service.a.max(),
        has_near_one=xp.known(near_one_rows(box.service, link.order)) is not False,
    )
    nodes = planned_length(_rule(xp.freeze(link), plan).size, _usual_nodes(link), PANEL)
    states = min(planned_length((last - first).max(), _usual_states(link), 8), _MOST_STATES)
    return replace(plan, nodes=nodes, states=states)


def _couplings(link: Link, x: Array, widths: Array, states: Array) -> tuple[Array, Array]:
    """A, and the roots of the states' chances. Scaled by its own sums, it is exactly a Markov chain."""
    u = x - link.log_snr
    log_masses = link.law.log_density(u) + xp.log(widths + 1e-300)
    joint = chain_of(link).log_conditional(states, u[:, None]) + log_masses[:, None]
    of_states = weighted_sum(Scaled(joint, 1.0)).log() / 2
    of_nodes = weighted_sum(Scaled(joint.swapaxes(0, 1), 1.0)).log() / 2
    return xp.fused_exp(xp.maximum(joint - of_states - of_nodes[:, None], -110)), xp.exp(of_states)


class _Eigenproblems(NamedTuple):
    """The axes are the column, the node or the state, and the row. Those of `couplings` end in the state."""

    couplings: Array
    psi: Array
    start: Array
    persistence: Array


class _Iterate(NamedTuple):
    vector: Array
    previous: Array
    eigenvalue: Array
    unsettled: Array
    steps: Array | int


def _dot(x: Array, y: Array) -> Array:
    return xp.einsum("csr,csr->cr", x, y)[:, None]


def _power_method(problems: _Eigenproblems, for_derivatives: bool) -> _Iterate:
    """The power method with Chebyshev's acceleration.

    Derivatives settle no sooner than the values would from a bad start, so they take that many steps.
    """
    couplings, psi, start, persistence = problems
    middle = xp.maximum(persistence, 0.05) / 2  # of the other eigenvalues, over the largest
    growth = 1 / middle - 1 + xp.sqrt((1 / middle - 1) ** 2 - 1)
    steps_from_bad_start = 20 / xp.log(growth.min())

    def step(state: _Iterate) -> _Iterate:
        image = xp.product(couplings.mT, psi * xp.product(couplings, state.vector))
        norm = _dot(state.vector, state.vector)
        eigenvalue = _dot(state.vector, image) / norm
        residual = image * (1 / xp.freeze(eigenvalue)) - state.vector
        # The eigenvalue's error is the squared residual over the spectral gap.
        tolerance = 1e-10 * (1 - persistence) * xp.clip(xp.abs(1 - eigenvalue), 1e-7, 1)
        unsettled = xp.freeze(_dot(residual, residual) / norm) > xp.freeze(tolerance)
        scale = xp.freeze(norm) ** -0.5
        vector = state.vector * scale
        shifted = residual * (scale / middle) + vector * (1 / middle - 1)
        following = shifted * (2 / growth) - state.previous * (scale / growth**2)
        return _Iterate(following, vector, eigenvalue, unsettled, state.steps + 1)

    def goes_on(state: _Iterate) -> Array:
        is_early = state.steps < steps_from_bad_start * for_derivatives
        return (state.unsettled.any() | is_early) & (state.steps < 2 * steps_from_bad_start + 4)

    ones = xp.ones_like(start[:, :1])
    return xp.while_loop(goes_on, step, _Iterate(start, start, ones, ones > 0, 0))


def _table(link: Link, plan: _Plan) -> Table:
    rule = _rule(link, plan)
    x, widths = rule.at(along(np.arange(float(plan.nodes)), link.rank))
    x = xp.where(widths > 0, x, plan.low)
    first, last = _state_range(xp.freeze(link), plan.extremes)
    couplings, roots = _couplings(link, x, widths, first + along(np.arange(float(plan.states)), link.rank))

    near_one: Any = near_one_rows(link.service, link.order) if plan.has_near_one else np.False_
    for_deficit, for_excess = link.service.forms(near_one)
    form = link.service.form(near_one, Snr.from_log(x))
    deficits = xp.where(near_one, form.factor, 0)
    psi = xp.where(
        near_one, 1 - for_deficit.a * deficits, xp.exp(for_excess.log_floor()) + xp.exp(form.exponent)
    )
    largest = xp.freeze(psi.max(0, keepdims=True))
    contrast = 1 - xp.freeze(psi.min(0, keepdims=True)) / largest

    layout = Layout.of(psi.shape[1:], (), couplings.shape[2:])
    couplings = layout.stacked(couplings, 2)[..., 0]
    roots = layout.stacked(roots)
    problems = _Eigenproblems(
        couplings,
        psi=layout.stacked(psi / largest + 1e-150),
        start=roots + 0.1 * layout.stacked(contrast),  # the second term finds a peak in the law's tail
        persistence=layout.stacked(link.ranked(xp.freeze(chain_of(link).persistence))[None]),
    )
    found = _power_method(problems, for_derivatives=link.order > 0)

    value = layout.restored(found.eigenvalue) * largest[0]
    if xp.known(near_one) is not False:
        # With h the eigenvector at the nodes, Ψ = E[ψ·h]/E[h].
        weights = xp.product(couplings, found.vector) * xp.product(couplings, roots)
        deficit = (weights * layout.stacked(xp.broadcast_to(deficits, psi.shape))).sum(1) / weights.sum(1)
        value = xp.where(near_one, -layout.restored(deficit), value)
    is_covered = (rule.size <= plan.nodes) & (last - first <= plan.states)
    is_settled = layout.restored(~found.unsettled & (found.eigenvalue > 1e-100))
    return Table(near_one, value, xp.full((), 1e-250), is_covered & is_settled)


class GaussMarkovGrid(GridMethod):
    """For Rayleigh, Nakagami and log-normal fading with a `correlation` of up to 0.99."""

    passes = 12

    def supports(self, link: Link) -> bool:
        is_gauss_markov = isinstance(link.fading.chain(), Diffusion) and link.slowest <= _HIGHEST_CORRELATION
        return is_gauss_markov and link.power.constant and link.hints.smooth

    def cost(self, link: Link) -> Cost:
        nodes = _usual_nodes(link)
        return [Term(nodes, link.shape), Term(nodes * _usual_states(link) / 2, link.weights_shape)]

    def plan(self, link: Link) -> _Plan:
        return _plan(link)

    def table(self, link: Link, plan: _Plan) -> Table:
        return _table(link, plan)
