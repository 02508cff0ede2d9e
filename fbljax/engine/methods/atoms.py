"""Means as plain sums: over a trace's gains, or over the nodes of a rule that a user has chosen."""

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.quadrature import Quadrature
from fbljax.model.fading.base import Discrete
from fbljax.model.policies import Constant, Policy
from fbljax.numerics.arrays import xp
from fbljax.numerics.quadrature import Scaled, weighted_sum
from fbljax.numerics.samples import Graded


def graded_rules(link: Link) -> Graded | None:
    """The short rules that stand for a long trace, if ψ has one kink or step to grade them towards."""
    one_spot = link.hints.break_count == 1 or (link.hints.smooth and link.service.holds == "rate")
    usual = link.power.constant and link.rule.refinement <= 1
    return link.fading.graded() if isinstance(link.fading, Discrete) and one_spot and usual else None


class AtomSum(Quadrature):
    def supports(self, link: Link) -> bool:
        return link.is_discrete

    def node_count(self, link: Link) -> int:
        rules = graded_rules(link)
        return rules.size if rules else len(link.atoms().log_gains)

    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        rules = graded_rules(link) if isinstance(policy, Constant) else None
        if rules:
            spot = xp.freeze(policy).gain_for(xp.freeze(link).hints.kink_or_step())
            u, log_weights = rules.around(link.ranked(spot))
        else:
            u, log_weights = link.atoms()
        exponent, factor = f(policy.received(u), u)
        return weighted_sum(Scaled(exponent + log_weights, factor))
