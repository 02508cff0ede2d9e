"""Adaptive quadrature on a fixed budget, for functions whose kinks and jumps could be anywhere."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.products import transform
from fbljax.numerics.quadrature import NOTHING, Integrand, Scaled, flat, gauss_legendre, weighted_sum

_PROBES = 9  # Chebyshev points in a panel, its ends included, so that no jump can hide beside an edge
_WORST = 8  # the panels that are cut in one round
_PARTS = 4  # that each is cut into
_ROUNDS = 18
_NODES = 6  # of the Gauss-Legendre rule on each final panel


class _Panels(NamedTuple):
    """Along the first axis. A slot that is not yet in use has no width."""

    starts: Array
    widths: Array
    log_errors: Array


def _log_errors(f: Integrand, starts: Array, widths: Array) -> Array:
    """ln of each panel's error estimate: its width times the last two Chebyshev coefficients of `f` on it."""
    angles = np.linspace(0, np.pi, _PROBES)
    last_two = np.cos(np.outer([_PROBES - 2, _PROBES - 1], angles)) * np.r_[0.5, np.ones(_PROBES - 2), 0.5]
    exponent, factor = f(starts + widths * along((1 - np.cos(angles)) / 2, starts.ndim))
    top = xp.max(exponent, 0, initial=NOTHING)
    size = xp.abs(transform(last_two, factor * xp.exp(exponent - top))).sum(0)
    return xp.where(widths > 0, xp.fmax(top + xp.log(size * widths), NOTHING), -xp.inf)


def refine(f: Integrand, edges: Array, rounds: int) -> tuple[Array, Array]:
    """The starts and widths of panels for `f`, after the worst ones have been quartered in each round.

    Args:
        edges: those of the first panels, rising along the first axis.
    """
    rank = edges.ndim - 1
    count = len(edges) - 1
    added = _WORST * (_PARTS - 1)  # panels in each round
    batch = _WORST * _PARTS
    # The loop begins by judging the first panels a batch at a time, so that `f` is traced only once.
    first_rounds = -(-count // batch)

    def advance(number: Any, panels: _Panels) -> _Panels:
        worst = xp.top(panels.log_errors.astype(np.float32), _WORST)
        quarters = join(*[xp.pick(panels.widths, worst) / _PARTS] * _PARTS)
        part = along(np.arange(batch) // _WORST, rank)
        quarter_starts = join(*[xp.pick(panels.starts, worst)] * _PARTS) + quarters * part
        free_slots = count + (number - first_rounds) * added + along(np.arange(added), rank)
        unjudged = xp.minimum(number * batch + along(np.arange(batch), rank), count - 1).astype(worst.dtype)

        splits = number >= first_rounds
        slots = xp.where(splits, join(worst, free_slots.astype(worst.dtype)), unjudged)
        starts = xp.where(splits, quarter_starts, xp.pick(panels.starts, unjudged))
        widths = xp.where(splits, quarters, xp.pick(panels.widths, unjudged))
        judged = _Panels(starts, widths, _log_errors(f, starts, widths))
        return _Panels(*(xp.put(old, slots, new) for old, new in zip(panels, judged, strict=True)))

    spare = xp.zeros((rounds * added, *edges.shape[1:]), edges.dtype)
    widths = join(edges[1:] - edges[:-1], spare)
    first = _Panels(join(edges[:-1], spare + edges[-1]), widths, xp.full_like(widths, -xp.inf))
    last = xp.repeat_loop(first_rounds + rounds, advance, first)
    return last.starts, last.widths


def integrate_adaptively(
    f: Integrand, frozen: Integrand, edges: Array, jump: Array | None = None, refinement: int = 1
) -> Scaled:
    """The integral of `f` from the first edge to the last.

    Args:
        frozen: `f` without derivatives, by which the panels are placed.
        edges: those of the first panels, along the first axis. Each has the shape of the integrals.
        jump: a known place at which `f` jumps. Under differentiation the panels beside it move with it, and
            all others stay where they are.
        refinement: multiplies the rounds and the nodes.
    """
    edges = xp.freeze(edges)
    jump_now = xp.freeze(jump)
    if jump is not None:
        edges = xp.sort(join(edges, xp.clip(jump_now, edges[0], edges[-1])[None]), 0)
    starts, widths = refine(frozen, edges, _ROUNDS * refinement)
    if jump is not None:
        ends = xp.stack([starts, starts + widths])
        start_moves, end_moves = (jump - jump_now) * xp.clip(2 - 100 * xp.abs(ends - jump_now), 0, 1)
        starts = starts + start_moves
        widths = widths + (end_moves - start_moves)
    nodes, weights = (along(part, edges.ndim) for part in gauss_legendre(_NODES * refinement))
    return weighted_sum(f(flat(starts + widths * nodes)), flat(widths * weights))
