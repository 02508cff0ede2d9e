"""The average over the fading for a plain link at constant power.

It is taken over y = sqrt(ln(1 + g)). There ψ is smooth down to g = 0 and close to a Gaussian, so its window
has a closed form, a short Gauss-Legendre rule covers it, and no node needs a logarithm.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.model.coding import Nats, linear_snr
from fbljax.model.fading import Continuous
from fbljax.model.rules import Accurate
from fbljax.model.schemes import Scheme
from fbljax.numerics.elementary import LN2, log1p, once
from fbljax.numerics.quadrature import Scaled, gauss_legendre, negligible_depth, weighted_sum
from fbljax.numerics.special import by_precision


def _window(scheme: Scheme, gentle: Array, snr: Array) -> tuple[Array, Array]:
    """The y outside which the integrand is negligible."""
    depth, beta = negligible_depth(snr) + 5, scheme.a / LN2
    # The density falls at (1 + g)/snr in ln(1 + g), which pulls the crest down. Guesses at the crest land on
    # alternate sides of it, so the last two enclose it.
    below = scheme.crest((1 + scheme.crest(1 / snr)) / snr)
    above = scheme.crest((1 + below) / snr)
    curvature = beta + (1 + below) / snr
    least = jnp.maximum(curvature - 1, 1e-9)  # dg/dy takes up to one from it
    lower, upper, rarest = (jnp.sqrt(log1p(g)) for g in (below, above, snr * (depth + scheme.rise())))
    low = jnp.maximum(lower - jnp.sqrt(depth / curvature), 0)
    high = jnp.minimum(upper * curvature / least + jnp.sqrt(depth / least), rarest)
    return jnp.where(gentle, 0, low), jnp.where(gentle, rarest, high)


def quick_average(form: Callable[[Nats], Scaled], link: Link, gentle: Array) -> Scaled:
    """The mean of the deficit where `gentle`, and of the excess elsewhere."""
    assert isinstance(link.fading, Continuous) and isinstance(link.rule, Accurate)
    inverse = jnp.exp(-link.log_snr)
    low, high = map(once, _window(lax.stop_gradient(link.scheme), gentle, lax.stop_gradient(1 / inverse)))
    count = by_precision(low, 44, 24) * link.rule.refinement
    t, weights = (jnp.asarray(part, low.dtype) for part in gauss_legendre(count))
    # At a high SNR the density ends abruptly, so the nodes lean towards that end. The amount is by trial.
    length = high - low
    bend = length * jnp.minimum(0.12 * length, 0.6)
    y, widths = low + length * t + bend * (t * (1 - t)), length * weights + bend * ((1 - 2 * t) * weights)
    x = Nats(y * y)
    exponent, factor = form(x)
    # The density of ln z is z times that of z, so passing ln z = 0 gives the latter.
    log_density = link.fading.log_density_at(jnp.zeros_like(y), linear_snr(x) * inverse)
    top, total = weighted_sum(Scaled(exponent + log_density + x.value, once(factor * y * widths)))
    return Scaled(top - link.log_snr, 2 * total)
