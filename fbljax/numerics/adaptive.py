"""Adaptive quadrature on a fixed budget, for users' functions, whose kinks and jumps could be anywhere."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.numerics.elementary import log
from fbljax.numerics.quadrature import NOTHING, Scaled, gauss_legendre, weighted_sum

_PROBES = 9  # Chebyshev points, the ends included, so that no jump can hide beside an edge
_WORST, _PARTS, _ROUNDS = 8, 4, 18


def _log_errors(f: Partial, starts: Array, widths: Array) -> Array:
    """ln of each panel's width times the last Chebyshev coefficients of `f` on it."""
    angles = np.linspace(0, np.pi, _PROBES)
    tail = (
        np.cos(np.outer(angles, [_PROBES - 2, _PROBES - 1])) * np.r_[0.5, np.ones(_PROBES - 2), 0.5][:, None]
    )
    exponent, factor = f(
        starts[:, None] + widths[:, None] * jnp.asarray((1 - np.cos(angles)) / 2, starts.dtype)
    )
    top = jnp.max(exponent, axis=1, initial=NOTHING)
    values = factor * jnp.exp(exponent - top[:, None])
    size = jnp.abs(jnp.matmul(values, jnp.asarray(tail, starts.dtype), precision="highest")).sum(1)
    return top + log(size * widths)


def _refine(f: Partial, edges: Array, rounds: int) -> tuple[Array, Array]:
    """Starts and widths of panels, after quartering the worst ones round after round."""
    first, added = edges.size - 1, _WORST * _PARTS
    starts, widths = (
        jnp.pad(x, (0, rounds * (added - _WORST)), "edge") for x in (edges[:-1], jnp.diff(edges))
    )
    used = jnp.arange(starts.size) < first
    errors = jnp.pad(_log_errors(f, edges[:-1], jnp.diff(edges)), (0, starts.size - first))

    def split(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        starts, widths, errors = state
        worst = lax.top_k(
            jnp.where(widths > 0, jnp.maximum(errors, NOTHING), -jnp.inf).astype(jnp.float32), _WORST
        )[1]
        new_widths = jnp.tile(widths[worst] / _PARTS, _PARTS)
        new_starts = jnp.tile(starts[worst], _PARTS) + new_widths * (jnp.arange(added) // _WORST).astype(
            edges.dtype
        )
        fresh = first + number * (added - _WORST) + jnp.arange(added - _WORST, dtype=jnp.int32)
        slots = jnp.concatenate([worst, fresh])
        new_errors = _log_errors(f, new_starts, new_widths)
        return (
            starts.at[slots].set(new_starts),
            widths.at[slots].set(new_widths),
            errors.at[slots].set(new_errors),
        )

    return lax.fori_loop(0, rounds, split, (starts, jnp.where(used, widths, 0), errors))[:2]


def integrate_adaptively(f: Partial, edges: Array, jump: Array | None, refinement: int = 1) -> Scaled:
    """The integral of `f` from the first edge to the last.

    Under differentiation the panels stay where they are, except those beside `jump`, which move with it.
    """
    f_now, edges, jump_now = lax.stop_gradient((f, edges, jump))
    if jump_now is not None:
        edges = jnp.sort(jnp.append(edges, jnp.clip(jump_now, edges[0], edges[-1])))
    starts, widths = _refine(f_now, edges, _ROUNDS * refinement)
    if jump is not None and jump_now is not None:
        ends = jnp.stack([starts, starts + widths])
        moves = (jump - jump_now) * jnp.clip(2 - 100 * jnp.abs(ends - jump_now), 0, 1)
        starts, widths = starts + moves[0], widths + (moves[1] - moves[0])
    nodes, weights = (jnp.asarray(part, edges.dtype) for part in gauss_legendre(6 * refinement))
    return weighted_sum(f(starts[:, None] + widths[:, None] * nodes), widths[:, None] * weights)
