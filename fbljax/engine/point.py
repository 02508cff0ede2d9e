"""Means over the fading with nodes fitted to each point, and the effective rate built from them."""

import math

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods import rayleigh as quick
from fbljax.engine.methods.cutoff_panels import mean_above_cutoff
from fbljax.engine.methods.finite_chain import FiniteChain
from fbljax.engine.methods.gauss_markov.continuous import GaussMarkov
from fbljax.engine.methods.pieces import is_resolved, is_smooth, piece_edges
from fbljax.model.codes.base import Snr
from fbljax.model.fading.base import Continuous, Discrete
from fbljax.model.policies import Constant, Policy, Threshold
from fbljax.model.service import Service
from fbljax.numerics.adaptive import integrate_adaptively
from fbljax.numerics.arrays import xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.quadrature import Scaled, flat, in_order, integrate, panel_nodes, weighted_sum
from fbljax.numerics.samples import Graded
from fbljax.numerics.special import log_q

_NEAR_ONE_EXPONENT = 2.0


def memory_of(link: Link) -> GaussMarkov | FiniteChain:
    return GaussMarkov() if GaussMarkov().supports(link) else FiniteChain()


def graded(link: Link) -> Graded | None:
    """The short rules of a long trace, if ψ has one rough spot for them to be graded towards."""
    one_spot = link.hints.break_count == 1 or (link.hints.smooth and link.service.holds == "rate")
    usual = link.power.constant and link.rule.refinement == 1
    return link.fading.graded() if isinstance(link.fading, Discrete) and one_spot and usual else None


def node_count(link: Link) -> int:
    """About how many gains one mean takes. This looks at none of the link's numbers."""
    if link.has_memory:
        return memory_of(link).node_count(link)
    if link.is_discrete:
        return rules.size if (rules := graded(link)) else len(link.atoms().log_gains)
    if link.power.function or not (link.law.smooth and (link.hints.smooth or link.hints.landmarked)):
        return 4096
    if link.hints.landmarked:
        return 1500
    if link.is_plain and link.power.constant:
        return quick.NODES
    return 160 * (1 + link.hints.break_count + 2 * (not link.power.constant))


def _weighted(f: Partial, law: Continuous, policy: Policy, u: Array) -> Scaled:
    exponent, factor = f(policy.received(u), u)
    return Scaled(exponent + law.log_density(u), factor)


def average(f: Partial, link: Link, policy: Policy, of_power: bool = False) -> Scaled:
    """E[f(x, u)], where u = ln z and x = ln g. `f` is as rough as the link's ψ, or as the power itself."""
    frozen, frozen_policy = xp.freeze((link, policy))
    if link.is_discrete:
        rules = graded(link) if isinstance(policy, Constant) else None
        u, log_weights = (
            rules.around(link.ranked(frozen_policy.gain_for(frozen.hints.focus()))) if rules else link.atoms()
        )
        exponent, factor = f(policy.received(u), u)
        return weighted_sum(Scaled(exponent + log_weights, factor))
    if link.law.smooth and isinstance(policy, Threshold) and (of_power or not policy.explicit):
        return mean_above_cutoff(f, link, policy)
    integrand, edges = Partial(_weighted, f, link.law, policy), piece_edges(link, policy)
    if is_smooth(link, policy):
        return integrate(integrand, xp.freeze(integrand), edges, int(link.rule.refinement), link.hints.noise)
    if is_resolved(link, policy) and not of_power:
        u, widths = map(flat, panel_nodes(in_order(edges), math.ceil(5 * link.rule.refinement)))
        return weighted_sum(integrand(u), widths)
    cutoff = getattr(policy, "cutoff", None)
    return integrate_adaptively(
        integrand, xp.freeze(integrand), edges, cutoff, math.ceil(link.rule.refinement)
    )


def typical(link: Link, policy: Policy) -> Array:
    """About the ln g at the mean gain."""
    return xp.freeze(policy).roughly_received(xp.freeze(xp.zeros_like(link.log_snr) + link.fading.log_mean()))


def _outcome(service: Service, errors_are_rare: Array, x: Array, u: Array) -> Scaled:
    return Scaled(log_q(xp.where(errors_are_rare, 1, -1) * service.send(Snr.from_log(x))[1]), 1.0)


def mean_outcomes(link: Link, policy: Policy) -> tuple[Scaled, Array]:
    """The mean error and success of a codeword. The rarer is integrated, so both keep their digits."""
    if isinstance(policy, Constant) and link.service.code.is_step:
        link = link.with_service(theta=xp.zeros((), link.log_snr.dtype))  # one mean serves every theta
    errors_are_rare = xp.freeze(link.service).send(Snr.from_log(typical(link, policy)))[1] > 0
    rare = average(Partial(_outcome, link.service, errors_are_rare), link, policy)
    common = xp.maximum(1 - rare.value(), 0)
    error = Scaled(
        xp.where(errors_are_rare, rare.exponent, 0), xp.where(errors_are_rare, rare.factor, common)
    )
    return error, xp.where(errors_are_rare, common, rare.value())


def _form(service: Service, near_one: Array, x: Array, u: Array) -> Scaled:
    return service.form(near_one, Snr.from_log(x))


def rate_under(link: Link, policy: Policy) -> Array:
    """The effective rate with a given power policy."""
    service, frozen = link.service, xp.freeze(link)
    if service.has_mean_error and not link.has_memory:
        return service.effective_rate(*service.form_from_errors(*mean_outcomes(link, policy)))
    rate, backoff = frozen.service.send(Snr.from_log(typical(link, policy)))
    near_one = frozen.service.a * rate < _NEAR_ONE_EXPONENT
    if service.holds != "error":  # or if most blocks lose every codeword
        near_one = near_one | (log_q(backoff) * (frozen.service.m / frozen.service.length) > -LN2)
    if service.holds != "rate":
        near_one = near_one & (frozen.hints.rise() < _NEAR_ONE_EXPONENT)
    if link.has_memory:
        return memory_of(link).effective_rate(link, policy, near_one)
    if link.is_plain and isinstance(policy, Constant):
        return service.effective_rate(near_one, quick.quick_mean(link, near_one))
    return service.effective_rate(near_one, average(Partial(_form, service, near_one), link, policy))


def rate_at_points(link: Link) -> Array:
    return rate_under(link, link.power.allocate(link))
