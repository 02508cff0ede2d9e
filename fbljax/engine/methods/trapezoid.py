"""The trapezoid rule in x = ln g, placed in closed form for each point, at constant power.

A smooth integrand that dies out at both ends needs only equal steps. If ψ has a kink or a step, the line is
cut there. On each side the steps are then equal in y, where the distance from the cut is ln(1 + eʸ), so the
nodes crowd towards it.
"""

from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.quadrature import Quadrature
from fbljax.engine.methods.spans import KNEE_MARGIN, Coverage, cover, depth_of, law_knee, rarity
from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.model.policies import Constant, Policy
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.lattices import Trapezoid, trapezoid_step
from fbljax.numerics.newton import select
from fbljax.numerics.quadrature import NOTHING, Scaled, weighted_sum

_MOST_NODES = 2**16
_STEP_REACH = 8.0  # the backoff at the two breaks of a step
_DEEPEST_ERROR = 1500.0  # e-folds; a mean error has no floor to bound the fades that matter


class _Sides(NamedTuple):
    """The nodes above a cut, and then those below it, which thin out again beyond `far_knee`."""

    cut: Array
    above: Trapezoid
    below: Trapezoid
    far_knee: Array

    @property
    def size(self) -> Array:
        return self.above.size + self.below.size

    def at(self, number: Array) -> tuple[Array, Array]:
        """The x and the weight of the nodes with these numbers."""
        is_above = number < self.above.size
        side = select(is_above, self.above, self.below)
        y, weight = side.at(xp.where(is_above, number, number - self.above.size))
        stretch = xp.where(is_above, 0, xp.exp(y - self.far_knee))
        ratio = Snr.from_log(y + stretch)
        weight = weight * (1 + stretch) * ratio.g / (1 + ratio.g)
        return self.cut + xp.where(is_above, ratio.nats, -ratio.nats), weight


def _sides(link: Link, coverage: Coverage, cut: Array, layer: Array, flat: Array, bottom: Array) -> _Sides:
    """The nodes on both sides of a cut.

    Args:
        layer: the y within which ψ has no features beside the cut.
        flat: the x below which ψ has no features.
        bottom: the x below which the integrand vanishes, whatever the law.
    """
    (low, knee, high, step), bulk, sharpness = coverage
    depth = depth_of(link)
    scale = link.log_snr + bulk.knee - cut  # above the law's bulk, its density falls within this
    near_knee = xp.minimum(layer, xp.minimum(scale, 0) - xp.log1p(sharpness)) - 0.5
    near_knee = xp.once(near_knee)
    nearest = near_knee - depth

    # From a distance of one on, y is within a half of the distance. It is always below it.
    is_inside = cut > low - 1
    first = xp.where(is_inside, nearest, low - cut - 0.5)
    above = Trapezoid.over(first, xp.where(is_inside, near_knee, knee - cut), high - cut, step)

    far_knee = xp.maximum(cut - xp.minimum(flat, law_knee(link, bulk)), 0) + KNEE_MARGIN
    farthest = cut - xp.minimum(flat, link.log_snr + bulk.low) + depth / bulk.tail_slope
    farthest = xp.minimum(xp.minimum(farthest, cut - bottom), far_knee + xp.log1p(farthest))
    to_law = cut - link.log_snr - bulk.high
    below = Trapezoid.over(xp.where(to_law > 1, to_law - 1, nearest), near_knee, farthest, step)
    below = below._replace(size=xp.where(is_inside & (bottom < cut), below.size, 0))
    return _Sides(cut, above, below, far_knee)


def _across_step(link: Link, rises: Array) -> _Sides:
    """The nodes for a fixed rate, whose error falls from one to zero between its two breaks."""
    hints = link.hints
    start, end = hints.breaks()
    middle = hints.kink_or_step()
    assert middle is not None
    width = (end - middle) / _STEP_REACH
    coverage = cover(link, start, xp.zeros_like(start), xp.minimum(rarity(link, start), _DEEPEST_ERROR))
    span = coverage.span

    # A steep law pulls the integrand's peak up the step, to this backoff, where it is narrow in y.
    pull = xp.clip((span.high - middle) / width, 0, coverage.sharpness * width)
    codewords = link.service.m / link.service.length
    step = trapezoid_step((1 + 1.3 * pull * pull) / 2 + 2 * xp.log(codewords), link.rule.refinement) / 2
    settled = middle + width * (pull + _STEP_REACH * min(link.rule.refinement, 1) ** 0.5)
    settled = middle + xp.minimum(
        settled - middle, xp.log(settled - middle) + (settled - middle) / 2
    )  # as a y
    high = xp.where(rises, span.high, xp.minimum(span.high, settled))
    span = span._replace(low=middle - 2, high=high, step=xp.minimum(span.step, step))
    layer = xp.log(width) - xp.log(codewords) / 4
    return _sides(link, coverage._replace(span=span), middle, layer, start, xp.where(rises, start, -xp.inf))


def _nodes(link: Link, rises: Array) -> Trapezoid | _Sides:
    frozen = xp.freeze(link)
    service, hints = frozen.service, frozen.hints
    if service.holds == "rate":
        return _across_step(frozen, rises)

    flat = hints.flat_above_kink() if hints.break_count else hints.flat_below()
    if service.kind.parameter:  # Ψ is at least eps to the power of the codewords, and this bounds −ln eps
        minus_log_eps = (xp.maximum(service.held(), 0) + 1) ** 2 / 2 + 1
        contrast = hints.log_peak() + minus_log_eps * (service.m / service.length)
    else:  # with no floor, Ψ is about the chance of a fade below `flat` at least
        contrast = rarity(frozen, flat)
    coverage = cover(frozen, flat, hints.rise(), contrast)
    if not hints.break_count:
        return Trapezoid.over(*coverage.span)

    [kink] = link.for_kinks().hints.breaks()
    kink = xp.once(kink)
    cut = xp.freeze(kink)
    bottom = xp.where(rises, cut, -xp.inf)
    return _sides(frozen, coverage, cut, flat - cut, cut, bottom)._replace(cut=kink)


class TrapezoidRule(Quadrature):
    policies = (Constant,)

    def supports(self, link: Link) -> bool:
        service = link.service
        one_cut = service.code.error_is_step if service.holds == "rate" else link.hints.break_count <= 1
        # The log term lifts the rate at g = 0, so the bound on ψ's peak, and with it the step, is far off.
        has_log_term = isinstance(service.code, Normal) and service.code.log_term
        return link.has_smooth_law and link.hints.smooth and one_cut and not has_log_term

    def node_count(self, link: Link) -> int:
        return 128

    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        nodes = _nodes(link, rises)
        size = xp.where(nodes.size <= _MOST_NODES, nodes.size, 0).max()
        block = xp.count(size, 64 if link.rule.refinement >= 1 else 24)
        numbers = along(xp.arange(block, dtype=link.log_snr.dtype), link.rank)

        def add_block(number: Any, total: Scaled) -> Scaled:
            x, weights = nodes.at(numbers + number * block)
            x = xp.once(x)
            u = x - link.log_snr
            exponent, factor = f(x, u)
            exponent = xp.where(weights > 0, exponent + link.law.log_density(u), NOTHING)
            return total.plus(weighted_sum(Scaled(exponent, factor), weights))

        nothing = Scaled(link.full(NOTHING), link.full(xp.where(nodes.size <= _MOST_NODES, 0, xp.nan)))
        return xp.repeat_loop(xp.ceil(size / block).astype(int), add_block, nothing)
