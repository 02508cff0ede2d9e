"""The ways to spend the budget E[power] <= snr, and the fitting of each one's policy to it."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link, Power
from fbljax.engine.methods import product as grid
from fbljax.engine.methods.base import Table
from fbljax.engine.methods.cutoff_panels import cutoff_depth, log_spend_and_fall
from fbljax.engine.methods.cutoff_table import threshold_table
from fbljax.engine.methods.pieces import deepest_gain
from fbljax.engine.point import average, rate_under, typical
from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.model.policies import Constant, Listed, Optimal, Policy, Supplied, TangZhang, Threshold
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, by_precision, shape_of, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.functions import UserFunction
from fbljax.numerics.quadrature import Scaled, weighted_sum
from fbljax.numerics.roots import Search, as_root_of, climb_to_root, find_root, locate_root
from fbljax.numerics.trees import pytree


def _power(x: Array, u: Array) -> Scaled:
    return Scaled(x - xp.where(u == -xp.inf, 0, u), 1.0)


def log_spend(link: Link, policy: Policy) -> Array:
    """ln of the mean transmit SNR."""
    return average(Partial(_power), link, policy, of_power=True).log()


def _thrift(link: Link, policy: Threshold, t: Array) -> Array:
    return link.log_snr - log_spend(link, replace(policy, cutoff=xp.sinh(t)))


def _thrift_and_slope(link: Link, policy: Threshold, t: Array, _: None) -> tuple[Array, Array, None]:
    spent, fall = log_spend_and_fall(link, replace(policy, cutoff=xp.sinh(t)))
    return link.log_snr - spent, fall * xp.cosh(t), None


def _fitted(link: Link, policy: Threshold) -> tuple[Any, Array]:
    """The policy with the cut-off that spends the budget, and the residual. The search is in its asinh."""
    if not link.power.follows_setting:  # then one search serves every setting
        link = link.with_service(setting=xp.zeros((), link.log_snr.dtype), codewords=None)
    frozen, thrift = xp.freeze(link), Partial(_thrift, link, policy)
    depth = cutoff_depth(frozen, Snr.from_log(frozen.log_snr + frozen.fading.log_mean()))
    if isinstance(policy, Optimal):  # it starts as high as Tang-Zhang's policy gets after this lead
        lead = xp.freeze((1 + policy.service.decay / LN2) * Snr.from_log(policy.tangent).nats)
        depth = xp.sqrt(lead * lead + depth * depth) - lead - 0.4
    search = Search(link.full(-xp.arcsinh(depth)), 1.0, -50.0, 6.0)
    if link.is_discrete or not link.law.smooth:
        root = locate_root(thrift, search, by_precision(depth, 1e-10, 1e-6))
    else:
        newton = Partial(_thrift_and_slope, frozen, xp.freeze(policy))
        root = climb_to_root(newton, search, None, tolerance=1e-3 if link.rule.refinement < 1 else 1e-6)[0]
    t = as_root_of(thrift, root.x, root.converged)
    return replace(policy, cutoff=xp.where(root.converged, xp.sinh(t), xp.nan)), root.residual


@pytree
class ConstantPower(Power):
    name: ClassVar[str] = "constant"
    constant: ClassVar[bool] = True

    def allocate(self, link: Link) -> Policy:
        return Constant(link.log_snr)

    def shares_nodes(self, link: Link) -> bool:
        return grid.shares_nodes(link)

    def sketches(self, link: Link) -> bool:
        return grid.sketches(link)

    def table(self, link: Link) -> Table:
        return grid.constant_power_table(link)


@pytree
class TangZhangPower(Power):
    name: ClassVar[str] = "tang-zhang"
    may_starve: ClassVar[bool] = True

    def _shape(self, link: Link) -> TangZhang:
        return TangZhang(xp.zeros_like(link.log_snr), link.service.a / LN2)

    def allocate(self, link: Link) -> TangZhang:
        return _fitted(link, self._shape(link))[0]

    def shares_nodes(self, link: Link) -> bool:
        """A kink or step lies at another height in each row."""
        smooth = not link.is_discrete and link.law.smooth and link.hints.smooth
        return smooth and not (link.hints.break_count or link.has_memory)

    def table(self, link: Link) -> Table:
        return threshold_table(link, self._shape(link))


def _surplus(service: Service, x: Array) -> Array:
    """It turns positive where deficit/g is largest: no block is worth sending with less."""
    most = by_precision(x, 300, 35)  # the deficit of a negative rate can be −inf
    inverse = xp.exp(xp.clip(-service.log_marginal(x), -most, most))
    return xp.arcsinh(service.deficit(Snr.from_log(x)) * inverse - 1)  # nearly linear, so quick to solve


def _with_marginal_atom(link: Link, policy: Optimal) -> Optimal:
    """The spend jumps as the cut-off passes an atom, and no price spends a budget that lies inside the jump.

    So that atom gets the share of the budget that a scan finds best, and the stronger ones the rest.
    """
    u, log_weights = link.atoms()
    marginal = u.ravel()[xp.abs(xp.arcsinh(u) - xp.arcsinh(xp.freeze(policy.cutoff))).argmin(0)]
    log_mass = weighted_sum(Scaled(log_weights, 1.0 * (u == marginal))).log()
    policy = replace(policy, cutoff=marginal)
    x, centre = policy.received(u), typical(link, policy)
    log_others = log_spend(link, Listed(x, centre))

    def levels(share: Array) -> tuple[Array, Array]:
        on = link.log_snr + xp.log(share) - log_mass + marginal
        return xp.minimum(link.log_snr + xp.log(1 - share) - log_others, 50), on

    def narrow(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = xp.clip(state[0] + state[1] * along(np.linspace(-1, 1, 17), link.rank), 0, 1)
        log_scale, on = levels(shares)
        listed = Listed(
            xp.where((u == marginal)[:, None], on, x[:, None] + log_scale),
            xp.maximum(centre + log_scale, on - 1),
        )
        rates = rate_under(*xp.freeze((replace(link, log_snr=link.log_snr + 0 * shares), listed)))
        return xp.pick(shares, rates.argmax(0)[None])[0], state[1] / 8

    log_scale, on = levels(xp.repeat_loop(6, narrow, (link.full(0.5), link.full(0.5)))[0])
    return replace(policy, log_scale=log_scale, at_cutoff=on)


@pytree
class OptimalPower(Power):
    name: ClassVar[str] = "optimal"
    follows_setting: ClassVar[bool] = True

    def _shape(self, link: Link) -> Optimal:
        service, zero = replace(link.service, clip=False), xp.zeros((), link.log_snr.dtype)
        search = xp.freeze(replace(link, service=service)).hints.tangent_search()
        start = xp.broadcast_to(
            search.start, shape_of(search.start, service.a, service.length, service.setting)
        )
        tangent = find_root(Partial(_surplus, service), search._replace(start=start), 3e-6)
        return Optimal(zero, service, tangent.x, zero, zero - xp.inf)

    def priced(self, link: Link) -> tuple[Optimal, Array]:
        """The policy at the price that clears the budget, and the budget's residual."""
        return _fitted(link, self._shape(link))

    def allocate(self, link: Link) -> Optimal:
        policy, residual = self.priced(link)
        clears = xp.abs(residual) < by_precision(residual, 1e-6, 1e-3)
        if not link.is_discrete or xp.known(clears):
            return policy
        mended = _with_marginal_atom(link, policy)
        fields = ("cutoff", "log_scale", "at_cutoff")
        return replace(
            policy, **{n: xp.where(clears, getattr(policy, n), getattr(mended, n)) for n in fields}
        )

    def shares_nodes(self, link: Link) -> bool:
        return not link.is_discrete and link.law.smooth and link.hints.smooth

    def table(self, link: Link) -> Table:
        return threshold_table(link, self._shape(link))

    def bound(self, link: Link) -> Array:
        """A rate that no policy within the budget exceeds at the link's setting.

        For any price, E[deficit] <= E[max over g of (deficit − price·g/z)] + price·snr, and an unscaled
        `Optimal` attains the inner maximum.
        """
        policy, a = self.priced(link)[0], link.service.a
        rate, unspent = rate_under(link, policy), -xp.expm1(log_spend(link, policy) - link.log_snr)
        gain = unspent * xp.exp(policy.log_price() + link.log_snr + a * rate)
        return rate + gain / xp.exprel(xp.log1p(-a * gain))


@pytree
class SuppliedPower(Power):
    function: UserFunction

    name: ClassVar[str] = "function"

    def allocate(self, link: Link) -> Policy:
        return Supplied(self.function)

    def affords(self, link: Link) -> tuple[Array, Array]:
        """The spend is infinite unless it has died out in the deepest fades."""
        zero = xp.zeros((), link.log_snr.dtype)
        budget, link = (
            link.log_snr,
            replace(link, log_snr=zero, service=Service(zero, zero + 1, None, zero, Normal())),
        )
        policy = self.allocate(link)
        total = log_spend(link, policy)
        if not link.is_discrete:
            u = link.full(deepest_gain(total))
            tail = policy.log_power(u) + link.law.log_density(u)
            total = xp.where(tail > total - by_precision(total, 14, 8), xp.inf, total)
        return xp.exp(total), total <= budget + by_precision(total, 1e-6, 1e-3)
