"""Where a trapezoid rule in x = ln g needs nodes, and how dense, in closed form from the law and from ψ."""

from typing import NamedTuple

from jax import Array

from fbljax.engine.link import Link
from fbljax.model.fading.base import Outline
from fbljax.numerics.arrays import xp
from fbljax.numerics.lattices import trapezoid_step
from fbljax.numerics.quadrature import negligible_depth

KNEE_MARGIN = 1.2  # how far below the last feature the nodes start to thin out; by trial


class Span(NamedTuple):
    """The arguments of `Trapezoid.over`: the ends, the x below which nodes may thin out, and their step."""

    low: Array
    knee: Array
    high: Array
    step: Array


def peak_sharpness(sharpness: Array, height: Array) -> Array:
    """The peak exp(A·(2·sqrt(y) − y)) of negative rates adds (A + sqrt(A² + 4An))/4 to a law's sharpness n.

    It is less skewed than a gamma law, and by trial 55% of that is enough.
    """
    return sharpness + 0.55 * (height + xp.sqrt(height * (height + 4 * sharpness))) / 4


def depth_of(link: Link) -> float:
    """How many e-folds below its peak an integrand stops mattering, at the link's refinement."""
    return negligible_depth(link.log_snr) * min(link.rule.refinement, 1.2)


def law_knee(link: Link, bulk: Outline) -> Array:
    """The x below which the law's density is a plain exponential."""
    return link.log_snr + bulk.knee - xp.log1p(bulk.sharpness) / 2


def rarity(link: Link, x: Array) -> Array:
    """At least −ln of the chance of a fade below x, and not much more."""
    return xp.maximum(3 - link.law.log_density(xp.minimum(x - 1, link.log_mean_snr) - link.log_snr), 0)


class Coverage(NamedTuple):
    """A span, with the law's outline down to the negligible depth, and its sharpness where ψ matters."""

    span: Span
    bulk: Outline
    sharpness: Array


def cover(link: Link, flat: Array, height: Array, contrast: Array) -> Coverage:
    """The span that covers the whole law, for each of the link's points.

    Args:
        flat: the x below which ψ has no features.
        height: how far ln ψ climbs above its value in the deepest fades.
        contrast: a bound on ln(ψ/Ψ), which tells how deep a fade can matter.
    """
    depth = depth_of(link)
    bulk = link.law.outline(xp.full_like(contrast, depth))
    deep = link.law.outline(depth + contrast)
    upper = link.law.outline(depth + height)

    knee = xp.minimum(flat, law_knee(link, bulk)) - KNEE_MARGIN
    low = xp.minimum(link.log_snr + bulk.low, knee - depth / bulk.tail_slope)
    low = xp.maximum(low, link.log_snr + deep.low)
    refinement = link.rule.refinement
    step = trapezoid_step(peak_sharpness(deep.sharpness, height), refinement)
    step = xp.minimum(step, link.hints.step() / refinement**0.7)
    return Coverage(Span(low, knee, link.log_snr + upper.high, step), bulk, deep.sharpness)
