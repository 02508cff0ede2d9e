"""The best eps or rate over a tile: matrix products on a lattice of settings, then interpolation."""

import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.numerics.elementary import log1p
from fbljax.numerics.special import by_precision, exprel
from fbljax.numerics.tables import REACH, interpolate_peak, tabulate_summits
from fbljax.sweeps.product import rate_over_tile


def optimum_over_tile(link: Link) -> tuple[Array, Array, Array]:
    """As `optimum_at`, for the link of `rate_over_tile`. NaN where the estimated error is too large."""
    scheme, frozen = link.scheme, lax.stop_gradient(link)
    first, step, capacity = scheme.lattice
    guesses = frozen.scheme.search(frozen.log_snr + frozen.fading.log_mean()).start
    start = jnp.clip((guesses.mean() - first) / step, 1, capacity - 1).astype(jnp.int32)
    like = jnp.zeros(jnp.broadcast_shapes(scheme.a.shape, link.log_snr.shape), link.log_snr.dtype)

    def rate_at(index: Array) -> Array:
        return rate_over_tile(link.with_setting(scheme.setting_at(first + step * index.astype(like.dtype))))

    index, rates = tabulate_summits(rate_at, like, capacity, start)
    # Interpolate (1 − Ψ/Ψ₀)/a. It is an entire function of the setting, while R_E has a sharp corner.
    gains = rates - rates[REACH]
    peak = interpolate_peak(gains * exprel(-scheme.a * gains))
    loss = scheme.a * peak.value
    tiny = jnp.abs(loss) < 1e-6
    rate = rates[REACH] + peak.value * jnp.where(tiny, 1 + loss / 2, -log1p(-loss) / jnp.where(tiny, 1, loss))

    t = first + step * (index.astype(like.dtype) + peak.offset)
    rate_tolerance, offset_tolerance = by_precision(like, (4e-9, 5e-7), (1e-4, 1e-3))
    converged = (peak.value_error < rate_tolerance * jnp.abs(rate)) & (
        step * peak.offset_error < offset_tolerance
    )
    return scheme.value_at(t), jnp.where(converged, rate, jnp.nan), converged
