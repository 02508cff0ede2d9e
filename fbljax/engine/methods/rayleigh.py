"""The mean for a plain link at constant power, in a quarter of the nodes that a scan would take.

It is taken over y = sqrt(ln(1 + g)). There ψ is smooth down to g = 0 and close to a Gaussian, so its window
has a closed form, a short Gauss-Legendre rule covers it, and no node needs a logarithm.
"""

from jax import Array

from fbljax.engine.link import Link
from fbljax.model.codes.base import Snr
from fbljax.numerics.arrays import along, by_precision, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.quadrature import Scaled, gauss_legendre, negligible_depth, weighted_sum

NODES = 44


def _depth(like: Array) -> float:
    """More than usual, as the windows are tight."""
    return negligible_depth(like) + 5


def _window(link: Link, near_one: Array, snr: Array) -> tuple[Array, Array]:
    """The y at which the integrand starts to matter, and for how long it does."""
    hints, depth, beta = link.hints, _depth(snr), link.service.a / LN2
    # The density falls at (1 + g)/snr in ln(1 + g), which pulls the crest down. Guesses at the crest land on
    # alternate sides of it, so the last two enclose it.
    below = hints.crest((1 + hints.crest(1 / snr)) / snr)
    above = hints.crest((1 + below) / snr)
    curvature = beta + (1 + below) / snr
    least = xp.maximum(curvature - 1, 1e-9)  # dg/dy takes up to one from it
    lower, upper, rarest = (xp.sqrt(xp.log1p(g)) for g in (below, above, snr * (depth + hints.rise())))
    low = xp.maximum(lower - xp.sqrt(depth / curvature), 0)
    high = xp.minimum(upper * curvature / least + xp.sqrt(depth / least), rarest)
    return xp.where(near_one, 0, low), xp.where(near_one, rarest, high - low)


def _length_above_kink(a: Array, near_one: Array, snr: Array, kink: Array) -> Array:
    """How far in y the integrand matters beyond the g at which a clipped rate turns positive."""
    depth, start = _depth(snr), xp.sqrt(xp.log1p(kink))
    # The rate in nats is at least y·(y − start), and the density falls at least as that over snr.
    least = xp.maximum(a / LN2 + 1 / snr - 2, 1e-9)
    for_excess = depth / least / (start / 2 + xp.sqrt(start * start / 4 + depth / least))
    nats = xp.log1p(snr * depth / (1 + kink))
    rarest = nats / (start + xp.sqrt(start * start + nats))
    return xp.where(near_one, rarest, xp.minimum(for_excess, rarest))


def _integral(link: Link, near_one: Array, low: Array, length: Array) -> Scaled:
    low, length = xp.once(low), xp.once(length)
    count = int(by_precision(low, NODES, 24) * link.rule.refinement)
    t, weights = (along(part, link.rank) for part in gauss_legendre(count))
    # At a high SNR the density ends abruptly, so the nodes lean towards that end. The amount is by trial.
    bend = length * xp.minimum(0.12 * length, 0.6)
    y, widths = low + length * t + bend * (t * (1 - t)), length * weights + bend * ((1 - 2 * t) * weights)
    snr = Snr.from_nats(y * y)
    exponent, factor = link.service.form(near_one, snr)
    terms = Scaled(exponent - snr.g * xp.exp(-link.log_snr) + snr.nats, xp.once(factor * y * widths))
    top, total = weighted_sum(terms)
    return Scaled(top - link.log_snr, 2 * total)


def _clipped_mean(link: Link, near_one: Array, snr: Array) -> Scaled:
    service, frozen = link.service, xp.freeze(link.service)
    kink = xp.exp(link.hints.breaks()[0])  # it moves with the parameters, which second derivatives need
    # Where ψ drops in a thin layer above the kink, only the excess has a short window, even if Ψ is near 1.
    slow = near_one & (frozen.a * frozen.send(Snr.from_log(xp.log(xp.freeze(kink) + snr)))[0] < 2)
    length = _length_above_kink(frozen.a, slow, snr, xp.freeze(kink))
    above, z = _integral(link, slow, xp.sqrt(xp.log1p(kink)), length).value(), kink * xp.exp(-link.log_snr)
    at_zero = service.form(slow, Snr(0 * snr, 0 * snr)).value()
    deficit = (at_zero * xp.exp(-z) - above) / xp.where(slow, 1, service.a)
    return Scaled(
        0.0, xp.where(slow, above, xp.where(near_one, deficit, at_zero * z * xp.exprel(-z) + above))
    )


def quick_mean(link: Link, near_one: Array) -> Scaled:
    """The mean of the deficit where `near_one`, and of the excess elsewhere."""
    snr = xp.freeze(xp.exp(link.log_snr))
    if link.hints.break_count:
        return _clipped_mean(link, near_one, snr)
    return _integral(link, near_one, *_window(xp.freeze(link), near_one, snr))
