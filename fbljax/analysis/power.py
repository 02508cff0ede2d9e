"""Fitting a power policy to the budget E[power] <= snr."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.analysis.averaging import atoms_of, average, deepest_gain, rate_under
from fbljax.analysis.link import Link
from fbljax.model.coding import capacity
from fbljax.model.fading import Atoms, Continuous
from fbljax.model.policies import Constant, Listed, Optimal, Policy, Supplied, TangZhang, Threshold
from fbljax.model.schemes import Ideal
from fbljax.numerics.elementary import LN2, log1p
from fbljax.numerics.quadrature import Scaled, weighted_sum
from fbljax.numerics.roots import Search, find_root
from fbljax.numerics.special import by_precision, exprel


def _power(policy: Policy, x: Array, u: Array) -> Scaled:
    return Scaled(policy.log_power(u), jnp.ones_like(u))


def log_spend(link: Link, policy: Policy) -> Array:
    """ln of the mean transmit SNR."""
    plain = Ideal(
        link.scheme.theta, link.scheme.m, None, link.scheme.setting
    )  # the power has no kinks or steps
    return average(Partial(_power, policy), replace(link, scheme=plain), policy).log()


def supplied_spend(link: Link) -> Array:
    """The mean transmit SNR of a user's policy: infinite if it has not died out in the deepest fades."""
    policy = Supplied(link.power_function)
    total = log_spend(link, policy)
    if atoms_of(link) is None and isinstance(link.fading, Continuous):
        u = deepest_gain(total)[None]
        tail = (policy.log_power(u) + link.fading.log_density(u))[0]
        total = jnp.where(tail > total - by_precision(total, 14, 8), jnp.inf, total)
    return jnp.exp(total)


def is_affordable(link: Link, spend: Array) -> Array:
    return spend <= jnp.exp(link.log_snr) * (1 + by_precision(spend, 1e-6, 1e-3))


def _thrift(link: Link, policy: Threshold, t: Array) -> Array:
    return link.log_snr - log_spend(link, replace(policy, cutoff=jnp.sinh(t)))


def _best_cutoff(link: Link, policy: Threshold) -> tuple[Array, Array]:
    """asinh of the cut-off that spends the budget, and the residual. The cut-off itself can underflow."""
    x = lax.stop_gradient(link.log_snr + link.fading.log_mean())
    inverting = lax.stop_gradient(1 + link.scheme.decay / LN2) * LN2 * capacity(x)
    search = Search(-jnp.arcsinh(inverting) / 2, 1.0, -50.0, 6.0)
    root = find_root(Partial(_thrift, link, policy), search)
    return jnp.where(root.converged, root.x, jnp.nan), root.value


def tang_zhang(link: Link) -> TangZhang:
    policy = TangZhang(jnp.zeros_like(link.log_snr), link.scheme.a / LN2)
    return replace(policy, cutoff=jnp.sinh(_best_cutoff(link, policy)[0]))


def _priced(link: Link) -> tuple[Optimal, Array, Array]:
    """The policy at the price that clears the budget, asinh of its cut-off, and the budget's residual."""
    zero, scheme = jnp.zeros_like(link.log_snr), replace(link.scheme, clip=False)
    policy = Optimal(zero, scheme, scheme.tangent(), zero, zero - jnp.inf)
    t, residual = _best_cutoff(link, policy)
    return replace(policy, cutoff=jnp.sinh(t)), t, residual


def _with_marginal_atom(link: Link, policy: Optimal, atoms: Atoms, t: Array) -> Optimal:
    """The spend jumps as the cut-off passes an atom, and no price spends a budget that lies inside the jump.

    So that atom gets the share of the budget that a scan finds best, and the stronger ones the rest.
    """
    u, log_weights = atoms
    marginal = u[jnp.abs(jnp.arcsinh(u) - t).argmin()]
    log_mass = weighted_sum(Scaled(log_weights, (u == marginal).astype(u.dtype))).log()
    policy = replace(policy, cutoff=marginal)
    x = policy.received(u)
    log_others = log_spend(link, Listed(u, x))

    def levels(share: Array) -> tuple[Array, Array]:
        on = link.log_snr + jnp.log(share) - log_mass + marginal
        return jnp.minimum(link.log_snr + jnp.log1p(-share) - log_others, 50), on

    def rate(share: Array) -> Array:
        log_scale, on = levels(share)
        return lax.stop_gradient(rate_under(link, Listed(u, jnp.where(u == marginal, on, x + log_scale))))

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = jnp.clip(state[0] + state[1] * jnp.linspace(-1, 1, 17, dtype=u.dtype), 0, 1)
        return shares[jax.vmap(rate)(shares).argmax()], state[1] / 8

    half = jnp.full_like(t, 0.5)
    log_scale, on = levels(lax.fori_loop(0, 6, narrow, (half, half))[0])
    return replace(policy, log_scale=log_scale, at_cutoff=on)


def _optimal(link: Link) -> Optimal:
    (policy, t, residual), atoms = _priced(link), atoms_of(link)
    if atoms is None:
        return policy
    clears = jnp.abs(residual) < by_precision(t, 1e-7, 1e-3)
    return jax.tree.map(partial(jnp.where, clears), policy, _with_marginal_atom(link, policy, atoms, t))


def dual_bound(link: Link, known: tuple[Optimal, Array] | None = None) -> Array:
    """A rate that no policy within the budget exceeds at the link's setting.

    For any price, E[deficit] <= E[max over g of (deficit − price·g/z)] + price·snr, and an unscaled `Optimal`
    attains the inner maximum. Pass such a policy and its rate if they are `known`.
    """
    policy = known[0] if known else _priced(link)[0]
    rate, a = known[1] if known else rate_under(link, policy), link.scheme.a
    unspent = -jnp.expm1(log_spend(link, policy) - link.log_snr)
    gain = unspent * jnp.exp(policy.log_price() + link.log_snr + a * rate)
    return rate + gain / exprel(log1p(-a * gain))


def allocate(link: Link) -> Policy:
    """The policy that the link's `power` option stands for."""
    if link.power == "function":
        return Supplied(link.power_function)
    if link.power == "constant":
        return Constant(link.log_snr)
    return tang_zhang(link) if link.power == "tang-zhang" else _optimal(link)


def link_rate(link: Link) -> Array:
    """The effective rate of one link."""
    return rate_under(link, allocate(link))
