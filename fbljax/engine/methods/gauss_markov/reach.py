"""Which hidden states matter. A long backlog is built at the gains where ψ times the chance of staying is
highest: a well, which can lie far out in the law's tail. Away from it the eigenvector decays."""

import numpy as np
from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.pieces import deepest_gain, flat_gain, is_smooth
from fbljax.model.codes.base import Snr
from fbljax.model.fading.diffusions import STEP, Diffusion
from fbljax.model.policies import Policy
from fbljax.numerics.arrays import along, join, xp
from fbljax.numerics.special import log_add

TIES = 12  # places to each side that a gain is tied to
DEPTH = 22.0  # e-folds of the law, or of the squared eigenvector, that count


def chain_of(link: Link) -> Diffusion:
    chain = link.fading.chain()
    assert isinstance(chain, Diffusion)
    return chain


def patience(link: Link) -> Array:
    """How many times more a rare gain costs to reach than to stay at for a block."""
    rho = xp.freeze(chain_of(link).rho)
    return (1 + rho) / (1 - rho)


def compiled_size(link: Link) -> int:
    """How many hidden states a compiled kernel holds."""
    lags = 1 + link.slowest if chain_of(link).lowest < 0 else 1
    return 2 * TIES * (2 + int(14 / STEP * (lags / (1 - link.slowest)) ** 0.5 / (2 * TIES)))


def law_ends(link: Link, depth: Array | float = DEPTH) -> tuple[Array, Array]:
    return link.law.outline(xp.zeros_like(link.log_snr) + depth)[:2]


def limits(link: Link, lowest_well: Array, highest_well: Array) -> tuple[Array, Array]:
    """The first and last place that can matter: those of the law itself, and of the like around a well."""
    chain, (low, high) = chain_of(link), law_ends(link)
    first = xp.minimum(chain.place(low), chain.place(lowest_well) - chain.spread)
    last = xp.maximum(
        chain.place(high), chain.place(highest_well) + chain.spread * (highest_well > link.fading.log_mean())
    )
    return xp.maximum(xp.floor(first) - TIES, chain.lowest), xp.ceil(last) + TIES


def _potential(link: Link, policy: Policy, u: Array) -> Array:
    """About ln Ψ for a channel that keeps near this gain."""
    service = link.with_service(theta=xp.maximum(link.service.theta, 1e-30)).service
    log_psi = log_add(service.log_floor(), service.log_excess(Snr.from_log(policy.received(u))))
    return xp.fmax(log_psi + chain_of(link).log_stay(u), -xp.inf)


def find_well(link: Link, policy: Policy) -> Array:
    (low, high), slow = law_ends(link), patience(link)
    bottom = (
        flat_gain(link, policy) - 3 if is_smooth(link, policy) else xp.maximum(low - 30, deepest_gain(low))
    )
    bottom = xp.minimum(xp.maximum(bottom, law_ends(link, 700 * slow)[0]), low)
    top = xp.minimum(law_ends(link, DEPTH + slow * link.hints.rise())[1], high + 15)
    fractions = along(np.linspace(0, 1, 40), link.rank)
    u = join(link.full(low) + (high - low) * fractions, bottom + (top - bottom) * fractions)
    reach = (top - bottom) / 39
    for _ in range(3):
        best = xp.pick(u, _potential(link, policy, u).argmax(0)[None])[0]
        u, reach = best + reach * along(np.linspace(-1, 1, 21), link.rank), reach / 10
    return best


def extent(link: Link, policy: Policy, well: Array, log_psi: Array) -> tuple[Array, Array]:
    """The first and last place at which the eigenvector matters, given a lower bound on ln Ψ.

    Where the potential is below ln Ψ, it decays by the root of the difference in each place (WKB).
    """
    chain, (first, last), count = chain_of(link), limits(link, well, well), 96
    t, centre = first + (last - first) * along(np.linspace(0, 1, count), link.rank), chain.place(well)
    u = xp.clip(chain.gain_at(t), deepest_gain(t), 300)
    decay = STEP * xp.sqrt(xp.clip((log_psi - _potential(link, policy, u)) / 2, 0, 100))
    width, alive = t[1] - t[0], (decay == 0) | (xp.abs(t - centre) <= t[1] - t[0])
    action = join(0 * t[:1], xp.cumsum(xp.minimum(decay[1:], decay[:-1]), 0) * width)
    before, after = xp.where(alive, action, xp.inf).min(0), xp.where(alive, action, -xp.inf).max(0)
    low = xp.where(action <= before - DEPTH / 2, t - TIES, first).max(0)
    high = xp.where(action >= after + DEPTH / 2, t + TIES, last).min(0)
    return xp.maximum(xp.floor(low), first), xp.minimum(xp.ceil(high), last)
