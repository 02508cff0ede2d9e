"""Averages over the fading at one operating point, and the effective rate built from them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.analysis.link import Link
from fbljax.analysis.quick_average import quick_average
from fbljax.model.coding import Received
from fbljax.model.fading import Atoms, Continuous, Discrete
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.policies import Constant, Optimal, Policy, Threshold
from fbljax.model.rules import Accurate, GaussLaguerre, laguerre_nodes
from fbljax.model.schemes import Scheme
from fbljax.numerics.adaptive import integrate_adaptively
from fbljax.numerics.quadrature import (
    Effort,
    Scaled,
    in_single_precision,
    integrate,
    negligible_depth,
    weighted_sum,
)
from fbljax.numerics.special import by_precision, log_q

_UNDERFLOW_DEPTH = 700.0


def atoms_of(link: Link) -> Atoms | None:
    """The gains to sum over, if the law or the rule is discrete."""
    dtype = link.log_snr.dtype
    if isinstance(link.fading, Discrete):
        return Atoms(*(jnp.asarray(part, dtype) for part in link.fading.atoms()))
    if isinstance(link.rule, GaussLaguerre) and isinstance(link.fading, Continuous):
        u, log_weights = (jnp.asarray(part, dtype) for part in laguerre_nodes(link.rule.n))
        log_weights = log_weights + link.fading.log_density(u)
        return Atoms(u, log_weights - weighted_sum(Scaled(log_weights, jnp.ones_like(u))).log())
    return None


def _effort(law: Continuous, policy: Policy, pieces: bool, refinement: int) -> Effort:
    if isinstance(policy, Optimal):  # dear to evaluate, and promised to 1e-3 only
        effort = Effort(48, 32, 4)
    elif isinstance(policy, Threshold):
        effort = Effort(96 if law.is_exponential() else 144, 32, 4)
    elif pieces:
        effort = Effort(96 if law.is_exponential() else 192, 32, 3)
    else:
        effort = Effort(160, 48, 3)
    if refinement == 1:
        return effort
    return Effort(effort.nodes * refinement, effort.scan * refinement, effort.passes + 1)


def deepest_gain(like: Array) -> Array:
    """The lowest u at which a user's function is called."""
    return jnp.full_like(like, by_precision(like, -300.0, -80.0))


def _weighted(f: Partial, law: Continuous, policy: Policy, u: Array) -> Scaled:
    exponent, factor = f(policy.received(u), u)
    return Scaled(exponent + law.log_density_at(u, policy.gain(u)), factor)


def _tilted(law: Continuous, cutoff: Array, u: Array) -> Scaled:
    """Under the optimal policy, neither ψ nor the power changes faster than z or 1/z."""
    tilt = jnp.where(u > cutoff, jnp.abs(u - law.log_mean()), 0)
    return Scaled(jnp.minimum(law.log_density(u) + tilt, 0), jnp.ones_like(u))


def average(f: Partial, link: Link, policy: Policy) -> Scaled:
    """E[f(x, u)], where u = ln z and x = ln g. `f` has no features but those of the link's scheme."""
    atoms = atoms_of(link)
    if atoms is not None:
        exponent, factor = f(policy.received(atoms.log_gains), atoms.log_gains)
        return weighted_sum(Scaled(exponent + atoms.log_weights, factor))
    law, (frozen, frozen_policy) = link.fading, lax.stop_gradient((link, policy))
    assert isinstance(law, Continuous) and isinstance(link.rule, Accurate)
    depth = jnp.full_like(link.log_snr, negligible_depth(link.log_snr))
    outline = frozen.fading.outline(depth)
    high = frozen.fading.outline(_UNDERFLOW_DEPTH + frozen.scheme.rise()).high

    integrand = Partial(_weighted, f, law, policy)
    if not (law.smooth and policy.smooth):
        deepest = deepest_gain(depth)
        bulk = jnp.maximum(frozen.fading.outline(depth / 2).low, deepest)
        edges = jnp.concatenate(
            [jnp.linspace(deepest, bulk, 24, endpoint=False), jnp.linspace(bulk, high, 48)]
        )
        return integrate_adaptively(integrand, edges, policy.jump(), link.rule.refinement)

    low = jnp.minimum(outline.low, frozen_policy.flat_below(frozen.scheme) - depth / outline.tail_slope - 3)
    breaks = policy.breaks(link.scheme, lax.stop_gradient(law))
    effort = _effort(law, policy, bool(breaks), link.rule.refinement)
    guide = Partial(_tilted, law, policy.cutoff) if isinstance(policy, Optimal) else None
    guide = guide if breaks else Partial(in_single_precision, integrand)
    return integrate(integrand, low, high, breaks, effort, guide)


def _either_form(scheme: Scheme, gentle: Array, x: Received, u: Array | None = None) -> Scaled:
    mild, steep = scheme.forms(gentle)
    return Scaled(jnp.where(gentle, 0, steep.log_excess(x)), jnp.where(gentle, mild.deficit(x), 1))


def _outcome(scheme: FixedRate, errors_are_rare: Array, x: Array, u: Array) -> Scaled:
    return Scaled(log_q(jnp.where(errors_are_rare, 1, -1) * scheme.backoff(x)), jnp.ones_like(x))


def _typical(link: Link, policy: Policy) -> Array:
    """About the ln g at the mean gain."""
    centre = jnp.zeros_like(link.log_snr) + link.fading.log_mean()
    return lax.stop_gradient(policy).roughly_received(lax.stop_gradient(centre))


def mean_outcomes(link: Link, policy: Policy) -> tuple[Scaled, Array]:
    """The mean error and success at a fixed rate. The rarer is integrated, so both keep their digits."""
    assert isinstance(link.scheme, FixedRate)
    scheme = replace(link.scheme, theta=link.scheme.theta if link.scheme.log_term else 0 * link.scheme.m)
    errors_are_rare = lax.stop_gradient(scheme).backoff(_typical(link, policy)) > 0
    rare = average(Partial(_outcome, scheme, errors_are_rare), replace(link, scheme=scheme), policy)
    common = jnp.maximum(1 - rare.value(), 0)
    error = Scaled(
        jnp.where(errors_are_rare, rare.exponent, 0), jnp.where(errors_are_rare, rare.factor, common)
    )
    return error, jnp.where(errors_are_rare, common, rare.value())


def rate_under(link: Link, policy: Policy) -> Array:
    """The effective rate with a given power policy."""
    scheme, frozen = link.scheme, lax.stop_gradient(link.scheme)
    if isinstance(scheme, FixedRate) and scheme.codewords is None:
        gentle, mean = scheme.form_from_errors(*mean_outcomes(link, policy))
    else:
        gentle = frozen.is_gentle(_typical(link, policy))
        form = Partial(_either_form, scheme)
        quick = link.is_plain and isinstance(policy, Constant) and isinstance(link.rule, Accurate)
        mean = quick_average(form, link, gentle) if quick else average(Partial(form, gentle), link, policy)
    shift = jnp.where(gentle, 0, jnp.maximum(mean.exponent, frozen.log_floor()))
    return scheme.effective_rate(gentle, Scaled(shift, mean.factor * jnp.exp(mean.exponent - shift)))
