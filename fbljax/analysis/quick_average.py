"""The average over Rayleigh fading for one codeword at constant power, at a variable or ideal rate.

It is taken over y = sqrt(ln(1 + g)). There ψ is smooth down to g = 0 and close to a Gaussian, so its window
has a closed form, a short Gauss-Legendre rule covers it, and no node needs a logarithm.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from fbljax.analysis.link import Link
from fbljax.model.coding import Nats, Received, linear_snr
from fbljax.model.fading import Continuous
from fbljax.model.rules import Accurate
from fbljax.model.schemes import Scheme
from fbljax.numerics.elementary import LN2, log, log1p, once
from fbljax.numerics.quadrature import Scaled, gauss_legendre, negligible_depth, weighted_sum
from fbljax.numerics.special import by_precision

Form = Callable[[Array, Received], Scaled]  # the deficit if the flag is set, or else the excess


def _depth(like: Array) -> float:
    """More than usual, as the windows are tight."""
    return negligible_depth(like) + 5


def _window(scheme: Scheme, gentle: Array, snr: Array) -> tuple[Array, Array]:
    """The y at which the integrand starts to matter, and for how long it does."""
    depth, beta = _depth(snr), scheme.a / LN2
    # The density falls at (1 + g)/snr in ln(1 + g), which pulls the crest down. Guesses at the crest land on
    # alternate sides of it, so the last two enclose it.
    below = scheme.crest((1 + scheme.crest(1 / snr)) / snr)
    above = scheme.crest((1 + below) / snr)
    curvature = beta + (1 + below) / snr
    least = jnp.maximum(curvature - 1, 1e-9)  # dg/dy takes up to one from it
    lower, upper, rarest = (jnp.sqrt(log1p(g)) for g in (below, above, snr * (depth + scheme.rise())))
    low = jnp.maximum(lower - jnp.sqrt(depth / curvature), 0)
    high = jnp.minimum(upper * curvature / least + jnp.sqrt(depth / least), rarest)
    return jnp.where(gentle, 0, low), jnp.where(gentle, rarest, high - low)


def _length_above_kink(scheme: Scheme, gentle: Array, snr: Array, kink: Array) -> Array:
    """How far in y the integrand matters beyond the g at which a clipped rate turns positive."""
    depth, start = _depth(snr), jnp.sqrt(log1p(kink))
    # The rate in nats is at least y·(y − start), and the density falls at least as that over snr.
    least = jnp.maximum(scheme.a / LN2 + 1 / snr - 2, 1e-9)
    steep = depth / least / (start / 2 + jnp.sqrt(start * start / 4 + depth / least))
    nats = log1p(snr * depth / (1 + kink))
    rarest = nats / (start + jnp.sqrt(start * start + nats))
    return jnp.where(gentle, rarest, jnp.minimum(steep, rarest))


def _integral(form: Callable[[Received], Scaled], link: Link, low: Array, length: Array) -> Scaled:
    assert isinstance(link.fading, Continuous) and isinstance(link.rule, Accurate)
    low, length, inverse = once(low), once(length), jnp.exp(-link.log_snr)
    count = by_precision(low, 44, 24) * link.rule.refinement
    t, weights = (jnp.asarray(part, low.dtype) for part in gauss_legendre(count))
    # At a high SNR the density ends abruptly, so the nodes lean towards that end. The amount is by trial.
    bend = length * jnp.minimum(0.12 * length, 0.6)
    y, widths = low + length * t + bend * (t * (1 - t)), length * weights + bend * ((1 - 2 * t) * weights)
    x = Nats(y * y)
    exponent, factor = form(x)
    # The density of ln z is z times that of z, so passing ln z = 0 gives the latter.
    log_density = link.fading.log_density_at(jnp.zeros_like(y), linear_snr(x) * inverse)
    top, total = weighted_sum(Scaled(exponent + log_density + x.value, once(factor * y * widths)))
    return Scaled(top - link.log_snr, 2 * total)


def _clipped_average(form: Form, link: Link, gentle: Array, snr: Array) -> Scaled:
    assert isinstance(link.fading, Continuous)
    [x] = link.scheme.breaks()  # it moves with the parameters, which second derivatives need
    kink, tails = jnp.exp(x), link.fading.tails(x - link.log_snr)
    assert tails is not None
    # Where ψ drops in a thin layer above the kink, only the excess has a short window, even if Ψ is near 1.
    scheme, frozen_kink = lax.stop_gradient((link.scheme, kink))
    slow = gentle & scheme.is_gentle(log(frozen_kink + snr))
    length = _length_above_kink(scheme, slow, snr, frozen_kink)
    above = _integral(partial(form, slow), link, jnp.sqrt(log1p(kink)), length).value()
    at_zero = form(slow, jnp.full_like(x, -jnp.inf)).value()
    deficit = (at_zero * tails[1] - above) / jnp.where(slow, 1, link.scheme.a)
    mean = jnp.where(slow, above, jnp.where(gentle, deficit, at_zero * tails[0] + above))
    return Scaled(jnp.zeros_like(mean), mean)


def quick_average(form: Form, link: Link, gentle: Array) -> Scaled:
    """The mean of the deficit where `gentle`, and of the excess elsewhere."""
    scheme, snr = lax.stop_gradient((link.scheme, jnp.exp(link.log_snr)))
    if scheme.clip:
        return _clipped_average(form, link, gentle, snr)
    return _integral(partial(form, gentle), link, *_window(scheme, gentle, snr))
