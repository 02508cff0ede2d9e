"""Adaptive quadrature on a fixed budget, for functions whose kinks and jumps could be anywhere."""

from typing import Any

import numpy as np
from jax import Array

from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.products import transform
from fbljax.numerics.quadrature import NOTHING, Integrand, Scaled, flat, gauss_legendre, weighted_sum

_PROBES = 9  # Chebyshev points, the ends included, so that no jump can hide beside an edge
_WORST, _PARTS, _ROUNDS = 8, 4, 18


def _log_errors(f: Integrand, starts: Array, widths: Array) -> Array:
    """ln of each panel's width times the last Chebyshev coefficients of `f` on it."""
    angles = np.linspace(0, np.pi, _PROBES)
    tail = np.cos(np.outer([_PROBES - 2, _PROBES - 1], angles)) * np.r_[0.5, np.ones(_PROBES - 2), 0.5]
    exponent, factor = f(starts + widths * along((1 - np.cos(angles)) / 2, starts.ndim))
    top = xp.max(exponent, 0, initial=NOTHING)
    size = xp.abs(transform(tail, factor * xp.exp(exponent - top))).sum(0)
    return xp.where(widths > 0, xp.fmax(top + xp.log(size * widths), NOTHING), -xp.inf)


def refine(f: Integrand, edges: Array, rounds: int) -> tuple[Array, Array]:
    """Starts and widths of panels, after quartering the worst ones round after round."""
    first, added, rank = len(edges) - 1, _WORST * (_PARTS - 1), edges.ndim - 1
    spare, widths = xp.zeros((rounds * added, *edges.shape[1:]), edges.dtype), edges[1:] - edges[:-1]
    errors = join(_log_errors(f, edges[:-1], widths), spare - xp.inf)

    def split(number: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        worst = xp.top(state[2].astype(np.float32), _WORST)
        widths = join(*[xp.pick(state[1], worst) / _PARTS] * _PARTS)
        starts = join(*[xp.pick(state[0], worst)] * _PARTS) + widths * along(
            np.arange(len(widths)) // _WORST, rank
        )
        slots = join(worst, (first + number * added + along(np.arange(added), rank)).astype(worst.dtype))
        fresh = (starts, widths, _log_errors(f, starts, widths))
        return tuple(xp.put(old, slots, new) for old, new in zip(state, fresh, strict=True))

    return xp.repeat_loop(rounds, split, (join(edges[:-1], spare + edges[-1]), join(widths, spare), errors))[
        :2
    ]


def integrate_adaptively(
    f: Integrand, frozen: Integrand, edges: Array, jump: Array | None = None, refinement: int = 1
) -> Scaled:
    """The integral of `f` from the first edge to the last. Each edge has the shape of the integrals.

    Under differentiation the panels stay where they are, except those beside `jump`, which move with it.
    """
    edges, jump_now = xp.freeze((edges, jump))
    if jump is not None:
        edges = xp.sort(join(edges, xp.clip(jump_now, edges[0], edges[-1])[None]), 0)
    starts, widths = refine(frozen, edges, _ROUNDS * refinement)
    if jump is not None:
        ends = xp.stack([starts, starts + widths])
        moves = (jump - jump_now) * xp.clip(2 - 100 * xp.abs(ends - jump_now), 0, 1)
        starts, widths = starts + moves[0], widths + (moves[1] - moves[0])
    nodes, weights = (along(part, edges.ndim) for part in gauss_legendre(6 * refinement))
    return weighted_sum(f(flat(starts + widths * nodes)), flat(widths * weights))
