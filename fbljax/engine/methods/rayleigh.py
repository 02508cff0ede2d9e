"""The mean for a plain link at constant power, in half the nodes of the trapezoid rule.

It is taken over y = sqrt(ln(1 + g)). There ψ is smooth down to g = 0 and close to a Gaussian, so its window
has a closed form, a short Gauss-Legendre rule covers it, and no node needs a logarithm.
"""

from typing import NamedTuple

from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.base import PointMethod
from fbljax.model.codes.base import Snr
from fbljax.model.policies import Constant, Policy
from fbljax.numerics.arrays import along, by_precision, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.quadrature import Scaled, gauss_legendre, negligible_depth, weighted_sum

_NODES = 44


class _Window(NamedTuple):
    """The y at which the integrand starts to matter, and for how long it does."""

    start: Array
    length: Array


def _depth(link: Link) -> float:
    """How many e-folds of the integrand count. The windows are tight, so these are more than usual."""
    return (negligible_depth(link.log_snr) + 5) * min(link.rule.refinement, 1)


def _window(link: Link, near_one: Array) -> _Window:
    hints = link.hints
    depth = _depth(link)
    snr = xp.exp(link.log_snr)
    # The density falls at (1 + g)/snr in ln(1 + g), which pulls the crest down. Guesses at the crest land on
    # alternate sides of it, so the last two enclose it.
    below = hints.peak_snr((1 + hints.peak_snr(1 / snr)) / snr)
    above = hints.peak_snr((1 + below) / snr)
    curvature = link.service.a / LN2 + (1 + below) / snr
    least_curvature = xp.maximum(curvature - 1, 1e-9)  # dg/dy takes up to one from it
    lower, upper, rarest = (xp.sqrt(xp.log1p(g)) for g in (below, above, snr * (depth + hints.rise())))
    low = xp.maximum(lower - xp.sqrt(depth / curvature), 0)
    high = xp.minimum(upper * curvature / least_curvature + xp.sqrt(depth / least_curvature), rarest)
    return _Window(xp.where(near_one, 0, low), xp.where(near_one, rarest, high - low))


def _length_above_kink(link: Link, whole_law: Array, kink: Array) -> Array:
    """How far in y the integrand matters beyond the g at which a clipped rate turns positive."""
    depth = _depth(link)
    snr = xp.exp(link.log_snr)
    start = xp.sqrt(xp.log1p(kink))
    # The rate in nats is at least y·(y − start), and the density falls at least as that over snr.
    curvature = xp.maximum(link.service.a / LN2 + 1 / snr - 2, 1e-9)
    settled = depth / curvature / (start / 2 + xp.sqrt(start * start / 4 + depth / curvature))
    nats = xp.log1p(snr * depth / (1 + kink))
    rarest = nats / (start + xp.sqrt(start * start + nats))
    return xp.where(whole_law, rarest, xp.minimum(settled, rarest))


def _integral(link: Link, near_one: Array, window: _Window) -> Scaled:
    start, length = map(xp.once, window)
    count = int(by_precision(start, _NODES, 24) * max(link.rule.refinement, 0.45))
    t, weights = (along(part, link.rank) for part in gauss_legendre(count))
    # At a high SNR the density ends abruptly, so the nodes lean towards that end. The amount is by trial.
    bend = length * xp.minimum(0.12 * length, 0.6)
    y = start + length * t + bend * (t * (1 - t))
    widths = length * weights + bend * ((1 - 2 * t) * weights)
    snr = Snr.from_nats(y * y)
    exponent, factor = link.service.form(near_one, snr)
    terms = Scaled(exponent - snr.g * xp.exp(-link.log_snr) + snr.nats, xp.once(factor * y * widths))
    total = weighted_sum(terms)
    return Scaled(total.exponent - link.log_snr, 2 * total.factor)


def _clipped_mean(link: Link, near_one: Array) -> Scaled:
    service = link.service
    frozen = xp.freeze(link)
    kink = xp.exp(link.for_kinks().hints.breaks()[0])
    # Where ψ drops in a thin layer above the kink, only the excess has a short window, even if Ψ is near 1.
    typical = Snr.from_log(xp.log(xp.freeze(kink) + xp.exp(frozen.log_snr)))
    as_deficit = near_one & (frozen.service.a * frozen.service.send(typical)[0] < 2)
    window = _Window(xp.sqrt(xp.log1p(kink)), _length_above_kink(frozen, as_deficit, xp.freeze(kink)))
    above = _integral(link, as_deficit, window).value()

    z = kink * xp.exp(-link.log_snr)
    zero = xp.zeros_like(frozen.log_snr)
    below = service.form(as_deficit, Snr(zero, zero)).value()
    deficit = (below * xp.exp(-z) - above) / xp.where(as_deficit, 1, service.a)
    excess = below * z * xp.exprel(-z) + above
    return Scaled(0.0, xp.where(as_deficit, above, xp.where(near_one, deficit, excess)))


class RayleighRule(PointMethod):
    policies = (Constant,)

    def supports(self, link: Link) -> bool:
        return link.is_plain

    def node_count(self, link: Link) -> int:
        return _NODES

    def effective_rate(self, link: Link, policy: Policy, near_one: Array) -> Array:
        if link.hints.break_count:
            mean = _clipped_mean(link, near_one)
        else:
            mean = _integral(link, near_one, _window(xp.freeze(link), near_one))
        return link.service.effective_rate(near_one, mean)
