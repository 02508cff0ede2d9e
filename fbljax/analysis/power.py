"""Fitting a power policy to the budget E[power] <= snr."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.analysis.averaging import atoms_of, average, deepest_gain, rate_under
from fbljax.analysis.link import Link
from fbljax.model.coding import capacity
from fbljax.model.fading import Continuous
from fbljax.model.policies import Constant, Optimal, Policy, Supplied, TangZhang, Threshold
from fbljax.model.schemes import Ideal
from fbljax.numerics.quadrature import Scaled
from fbljax.numerics.roots import Search, find_root
from fbljax.numerics.special import LN2, by_precision, exprel, log1p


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
    policy = Optimal(zero, scheme, scheme.tangent(), zero)
    t, residual = _best_cutoff(link, policy)
    return replace(policy, cutoff=jnp.sinh(t)), t, residual


def _optimal(link: Link) -> Optimal:
    policy, t, residual = _priced(link)
    if atoms_of(link) is None:
        return policy

    # The spend jumps as the cut-off passes an atom, and the budget may lie inside the jump. Try the atom on
    # and off, each scaled to the budget.
    t = jnp.where(jnp.abs(residual) < by_precision(t, 1e-7, 1e-3), t, lax.stop_gradient(t))

    def scaled(side: Array) -> tuple[Optimal, Array]:
        candidate = replace(policy, cutoff=jnp.sinh(t + side * (1 + jnp.abs(t))))
        candidate = replace(candidate, log_scale=jnp.minimum(link.log_snr - log_spend(link, candidate), 50))
        return candidate, rate_under(link, candidate)

    candidates, rates = jax.vmap(scaled)(jnp.array([-1, 1], t.dtype) * by_precision(t, 1e-10, 4e-6))
    return jax.tree.map(lambda leaf: leaf[rates.argmax()], candidates)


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
