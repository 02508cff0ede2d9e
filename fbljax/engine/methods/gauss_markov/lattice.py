"""How many hidden states a link needs, judged before any number is seen."""

import math

from jax import Array

from fbljax.engine.link import Link
from fbljax.model.fading.diffusions import Diffusion, half_width
from fbljax.numerics.arrays import xp

COUPLED = 12  # a gain is coupled to this many hidden states on each side of its likeliest one


def chain_of(link: Link) -> Diffusion:
    chain = link.fading.chain()
    assert isinstance(chain, Diffusion)
    return chain


def autocorrelation_time(link: Link) -> Array:
    """(1 + ρ)/(1 − ρ), in blocks. A rare gain is so many e-folds harder to reach than to keep for a block."""
    rho = xp.freeze(chain_of(link).rho)
    return (1 + rho) / (1 - rho)


def law_ends(link: Link, depth: Array | float) -> tuple[Array, Array]:
    """The lowest and the highest ln z at which the density is within `depth` e-folds of its peak."""
    outline = link.law.outline(xp.zeros_like(link.log_snr) + depth)
    return outline.low, outline.high


def usual_state_count(link: Link) -> int:
    """Enough hidden states for the stationary law, or for the like of it around a rare gain."""
    half = half_width(link.slowest ** chain_of(link).power)
    is_one_sided = link.law.is_exponential()
    return math.ceil(1.4 * half + 12 if is_one_sided else 2 * half + 16)
