"""The ways to spend the budget E[power] <= snr, and the fitting of each one's policy to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link, Power
from fbljax.engine.methods.choice import quadrature, rate_under
from fbljax.engine.methods.cutoff_panels import CutoffPanels, cutoff_depth, log_spend_and_fall
from fbljax.engine.methods.pieces import deepest_gain
from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.model.policies import Constant, Listed, Optimal, Policy, Supplied, TangZhang, Threshold
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, by_precision, shape_of, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.elementary import LN2
from fbljax.numerics.functions import UserFunction
from fbljax.numerics.newton import Search, newton_root, select
from fbljax.numerics.quadrature import Scaled, weighted_sum
from fbljax.numerics.roots import find_root, locate_root
from fbljax.numerics.trees import pytree


def _power(x: Array, u: Array) -> Scaled:
    return Scaled(x - xp.where(u == -xp.inf, 0, u), 1.0)


def log_spend(link: Link, policy: Policy) -> Array:
    """ln of the mean transmit SNR."""
    if isinstance(policy, Threshold) and link.has_smooth_law:
        return CutoffPanels().mean_of_sent(Partial(_power), link, policy).log()
    general = quadrature(link, Policy)  # type: ignore[type-abstract]
    return general.mean(Partial(_power), link, policy, xp.array(True)).log()


def _log_underspend(link: Link, policy: Threshold, t: Array) -> Array:
    """ln of the budget over the spend, at the cut-off sinh(t)."""
    return link.log_snr - log_spend(link, replace(policy, cutoff=xp.sinh(t)))


def _cutoff_search(link: Link, policy: Threshold) -> Search:
    depth = cutoff_depth(link, Snr.from_log(link.log_mean_snr))
    if isinstance(policy, Optimal):  # it starts as high as Tang-Zhang's policy gets after this lead
        lead = (1 + policy.service.decay / LN2) * Snr.from_log(policy.tangent).nats
        depth = xp.sqrt(lead * lead + depth * depth) - lead - 0.4
    return Search(link.full(-xp.arcsinh(depth)), 1.0, -50.0, 6.0)


def _fitted(link: Link, policy: Threshold) -> tuple[Any, Array]:
    """The policy with the cut-off that spends the budget, and ln of the budget over what it does spend."""
    if not link.power.follows_setting:  # then one search serves every setting
        link = link.with_service(setting=xp.zeros((), link.log_snr.dtype), codewords=None)
    frozen, shape = xp.freeze((link, policy))
    search = _cutoff_search(frozen, shape)
    underspend = Partial(_log_underspend, link, policy)

    def with_slope(t: Array) -> tuple[Array, Array]:
        spent, fall = log_spend_and_fall(frozen, replace(shape, cutoff=xp.sinh(t)))
        return frozen.log_snr - spent, fall * xp.cosh(t)

    if link.has_smooth_law:
        root = newton_root(with_slope, search, 1e-2 if link.rule.refinement < 1 else 1e-6)
    else:
        root = locate_root(underspend, search, by_precision(link.log_snr, 1e-10, 1e-6))
    t = as_root_of(underspend, root.x, root.converged, link.order == 1)
    return replace(policy, cutoff=xp.where(root.converged, xp.sinh(t), xp.nan)), root.residual


class _Refitted(Power):
    """A power whose policy is fitted anew to every nearby link."""

    def rate_near(self, link: Link) -> Callable[[Link], Array]:
        return lambda moved: rate_under(moved, self.allocate(moved))


@pytree
class ConstantPower(_Refitted):
    name: ClassVar[str] = "constant"
    policy: ClassVar[type[Policy]] = Constant
    constant: ClassVar[bool] = True

    def allocate(self, link: Link) -> Policy:
        return Constant(link.log_snr)


@pytree
class TangZhangPower(_Refitted):
    name: ClassVar[str] = "tang-zhang"
    policy: ClassVar[type[Policy]] = TangZhang
    may_starve: ClassVar[bool] = True

    def unfitted(self, link: Link) -> TangZhang:
        return TangZhang(xp.zeros_like(link.log_snr), link.service.a / LN2)

    def allocate(self, link: Link) -> TangZhang:
        return _fitted(link, self.unfitted(link))[0]


def _past_tangent(service: Service, x: Array) -> Array:
    """A value that turns positive where deficit/g is largest. No block is worth sending with less."""
    most = by_precision(x, 300, 35)  # the deficit of a negative rate can be −inf
    inverse = xp.exp(xp.clip(-service.log_marginal(x), -most, most))
    return xp.arcsinh(service.deficit(Snr.from_log(x)) * inverse - 1)  # nearly linear, so quick to solve


class _ShareScan(NamedTuple):
    centre: Array
    reach: Array


def _with_marginal_atom(link: Link, policy: Optimal) -> Optimal:
    """The spend jumps as the cut-off passes an atom, and no price spends a budget that lies inside the jump.

    So that atom gets the share of the budget that a scan finds best, and the stronger ones the rest.
    """
    u, log_weights = link.atoms()
    marginal = u.ravel()[xp.abs(xp.arcsinh(u) - xp.arcsinh(xp.freeze(policy.cutoff))).argmin(0)]
    log_mass = weighted_sum(Scaled(log_weights, 1.0 * (u == marginal))).log()
    policy = replace(policy, cutoff=marginal)
    x = policy.received(u)
    typical = xp.freeze(policy.roughly_received(link.log_mean_snr - link.log_snr))
    log_others = log_spend(link, Listed(x, typical))

    def levels(share: Array) -> tuple[Array, Array]:
        """ln of the factor on the stronger atoms' power, and the marginal atom's ln g."""
        log_scale = xp.minimum(link.log_snr + xp.log(1 - share) - log_others, 50)
        return log_scale, link.log_snr + xp.log(share) - log_mass + marginal

    def narrow(_: int, scan: _ShareScan) -> _ShareScan:
        shares = xp.clip(scan.centre + scan.reach * along(np.linspace(-1, 1, 17), link.rank), 0, 1)
        log_scale, at_cutoff = levels(shares)
        received = xp.where((u == marginal)[:, None], at_cutoff, x[:, None] + log_scale)
        listed = Listed(received, xp.maximum(typical + log_scale, at_cutoff - 1))
        rates = rate_under(*xp.freeze((replace(link, log_snr=link.log_snr + 0 * shares), listed)))
        return _ShareScan(xp.pick(shares, rates.argmax(0)[None])[0], scan.reach / 8)

    best = xp.repeat_loop(6, narrow, _ShareScan(link.full(0.5), link.full(0.5)))
    log_scale, at_cutoff = levels(best.centre)
    return replace(policy, log_scale=log_scale, at_cutoff=at_cutoff)


def _dual_rate(policy: Optimal, link: Link) -> Array:
    """The rate under the policy, with what it leaves of the budget credited at its price.

    For any price, E[deficit] <= E[max over g of (deficit − price·g/z)] + price·snr, and an unscaled `Optimal`
    attains the inner maximum. So no policy within the budget exceeds this at the policy's own link.
    """
    a = link.service.a
    rate = rate_under(link, policy)
    unspent = -xp.expm1(log_spend(link, policy) - link.log_snr)
    gain = unspent * xp.exp(policy.log_price() + link.log_snr + a * rate)
    return rate + gain / xp.exprel(xp.log1p(-a * gain))


@pytree
class OptimalPower(_Refitted):
    name: ClassVar[str] = "optimal"
    policy: ClassVar[type[Policy]] = Optimal
    follows_setting: ClassVar[bool] = True

    def unfitted(self, link: Link) -> Optimal:
        service = replace(link.service, clip=False)
        search = xp.freeze(replace(link, service=service)).hints.tangent_search()
        start = xp.broadcast_to(search.start, np.broadcast_shapes(shape_of(search.start), link.service_shape))
        tangent = find_root(Partial(_past_tangent, service), search._replace(start=start), 3e-6)
        zero = xp.zeros((), link.log_snr.dtype)
        return Optimal(zero, service, tangent.x, zero, zero - xp.inf)

    def allocate(self, link: Link) -> Optimal:
        policy, residual = _fitted(link, self.unfitted(link))
        clears = xp.abs(residual) < by_precision(residual, 1e-6, 1e-3)
        if not link.is_discrete or xp.known(clears):
            return policy
        mended = _with_marginal_atom(link, policy)
        fields = ("cutoff", "log_scale", "at_cutoff")
        return replace(
            policy, **select(clears, *({n: getattr(p, n) for n in fields} for p in (policy, mended)))
        )

    def rate_near(self, link: Link) -> Callable[[Link], Array]:
        """By the envelope theorem the policy may stay as it is, if the budget is charged at its price."""
        if not link.has_smooth_law:
            return super().rate_near(link)
        return Partial(_dual_rate, self.allocate(link))

    def bound(self, link: Link) -> Array:
        """A rate that no policy within the budget exceeds at the link's setting."""
        return _dual_rate(_fitted(link, self.unfitted(link))[0], link)


@pytree
class SuppliedPower(_Refitted):
    function: UserFunction

    name: ClassVar[str] = "function"
    policy: ClassVar[type[Policy]] = Supplied

    def allocate(self, link: Link) -> Policy:
        return Supplied(self.function)

    def affords(self, link: Link) -> tuple[Array, Array]:
        """The spend counts as infinite unless it has died out in the deepest fades."""
        budget = link.log_snr
        zero = xp.zeros((), budget.dtype)
        link = replace(link, log_snr=zero, service=Service(zero, zero + 1, None, zero, Normal()))
        policy = self.allocate(link)
        total = log_spend(link, policy)
        if not link.is_discrete:
            u = link.full(deepest_gain(total))
            tail = policy.log_power(u) + link.law.log_density(u)
            total = xp.where(tail > total - by_precision(total, 14, 8), xp.inf, total)
        return xp.exp(total), total <= budget + by_precision(total, 1e-6, 1e-3)
