"""Where an integral over a law with a density begins, ends and must be cut. Throughout, u = ln z."""

from typing import Any

from jax import Array

from fbljax.engine.link import Link
from fbljax.model.policies import Policy, Threshold
from fbljax.numerics.arrays import by_precision, join, stack, xp
from fbljax.numerics.quadrature import negligible_depth

_UNDERFLOW_DEPTH = 700.0


def deepest_gain(like: Any) -> float:
    """The lowest u at which a user's function is called."""
    return by_precision(like, -300.0, -80.0)


def is_smooth(link: Link, policy: Policy) -> bool:
    """Whether the integrand is analytic between its `piece_edges`."""
    return link.law.smooth and policy.smooth and link.hints.smooth


def flat_gain(link: Link, policy: Policy) -> Array:
    """The u below which a smooth ψ has no more features."""
    link, policy = xp.freeze((link, policy))
    return policy.cutoff if isinstance(policy, Threshold) else policy.gain_for(link.hints.flat_below())


def piece_edges(link: Link, policy: Policy, patience: Array | float = 1.0) -> Array:
    """The ends and the breaks between them; or, unless `is_smooth`, the first panels of an adaptive rule.

    A channel that lingers makes a rare gain count as if the law fell `patience` times more slowly.
    """
    frozen = xp.freeze(link)
    depth = link.full(negligible_depth(link.log_snr))
    law = frozen.law
    outline = law.outline(depth)
    high = law.outline(_UNDERFLOW_DEPTH + patience * frozen.hints.rise() + 0 * depth).high
    if not is_smooth(link, policy):
        deepest = link.full(deepest_gain(depth))
        bulk = xp.maximum(law.outline(depth / 2).low, deepest)
        edges = join(xp.linspace(deepest, bulk, 24, endpoint=False), xp.linspace(bulk, high, 48))
        if not (policy.smooth and link.hints.landmarked):
            return edges
        x = link.hints.rough_edges()
        marks = policy.gain_for(x.reshape(len(x), *[1] * (edges.ndim - x.ndim), *x.shape[1:]))
        # Far below the bulk the law's own panels are too wide to stand beside these.
        between = xp.linspace(xp.clip(xp.freeze(marks).min(0) - 6, deepest, bulk), bulk, 24)
        return xp.sort(join(edges, between, xp.clip(marks, deepest, high)), 0)
    breaks = [policy.gain_for(x) for x in link.hints.breaks()]
    flat = flat_gain(link, policy)
    if isinstance(policy, Threshold):
        # The cut-off can lie thousands of e-folds down, so the bulk of the law gets a piece of its own.
        bulk = law.outline(0 * depth + 8).low
        breaks += [policy.cutoff, xp.where(bulk > flat + 8, bulk, policy.cutoff)]
    edges = stack([xp.minimum(outline.low, flat - depth / outline.tail_slope - 3), *breaks, high])
    return xp.sort(xp.minimum(xp.maximum(edges, edges[0]), edges[-1]), 0) if breaks else edges
