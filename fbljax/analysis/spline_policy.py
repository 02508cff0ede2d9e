"""The default family of `train_policy`: a threshold, and a spline above it."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from fbljax.analysis.averaging import atoms_of
from fbljax.analysis.link import Link
from fbljax.model.coding import capacity
from fbljax.model.policies import TangZhang
from fbljax.numerics.elementary import LN2

Params = dict[str, Array]
_KNOTS = 10


def _cubic_spline(knots: Array, s: Array) -> Array:
    """The uniform cubic B-spline with these coefficients, for s from 0 to 1."""
    distance = jnp.abs(s * (_KNOTS - 3) + 1 - jnp.arange(_KNOTS, dtype=s.dtype))
    return jnp.sum(knots * (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3)) / 6


def spline_threshold(params: Params) -> Array:
    return jnp.exp(params["log_threshold"])


def _power(beta: Array, span: Array, params: Params, gain: Array) -> Array:
    """(1+β)·ln(1+g) is a line plus the exponential of a spline, in the height of ln z above the threshold."""
    gain = jnp.where(gain > 0, gain, 1)
    height = jnp.maximum(jnp.log(gain) - params["log_threshold"], 0)
    bend = _cubic_spline(params["knots"], jnp.minimum(height / span, 1))
    return jnp.expm1((height * jnp.exp(params["log_slope"]) + jnp.exp(bend)) / (1 + beta)) / gain


def spline_policy(link: Link, start: TangZhang) -> tuple[Partial, Params]:
    """The family for a link, and parameters that make it Tang-Zhang's policy less its negative rates."""
    zero = link.scheme.code.log_snr_beyond(jnp.zeros_like(start.beta), jnp.maximum(link.scheme.setting, 0.3))
    atoms = atoms_of(link)
    top = link.fading.outline(jnp.full_like(zero, 10)).high if atoms is None else atoms.log_gains.max()
    height = jnp.minimum((1 + start.beta) * LN2 * capacity(zero), (top - start.cutoff) * 0.9)
    params = {
        "log_threshold": start.cutoff + height,
        "log_slope": jnp.zeros_like(height),
        "knots": jnp.full(_KNOTS, jnp.log(height)),
    }
    return Partial(_power, start.beta, jnp.maximum(top - params["log_threshold"], 1)), params
