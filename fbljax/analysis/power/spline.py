"""The default family of `train_policy`: a threshold, and a spline above it."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.model.policies import TangZhang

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
    zero = link.with_service(setting=jnp.maximum(link.service.setting, 0.3)).hints.tangent_search().start
    top = link.atoms().log_gains.max() if link.is_discrete else link.law.outline(jnp.full_like(zero, 10)).high
    height = jnp.minimum(start.height(zero), (top - start.cutoff) * 0.9)
    params = {
        "log_threshold": start.cutoff + height,
        "log_slope": jnp.zeros_like(height),
        "knots": jnp.full(_KNOTS, jnp.log(height)),
    }
    return Partial(_power, start.beta, jnp.maximum(top - params["log_threshold"], 1)), params
