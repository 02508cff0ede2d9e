"""Rules for an integrand that is not smooth: under a table of codes, or a user's density, policy or code."""

import math

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.pieces import piece_edges
from fbljax.engine.methods.quadrature import Quadrature, weighted
from fbljax.model.policies import Constant, Policy, TangZhang
from fbljax.numerics.adaptive import integrate_adaptively
from fbljax.numerics.arrays import xp
from fbljax.numerics.quadrature import Scaled, flat, in_order, panel_nodes, weighted_sum


class LandmarkPanels(Quadrature):
    """Fixed panels between the landmarks of a table's curves, inside which ψ is nearly a polynomial."""

    policies = (Constant, TangZhang)

    def supports(self, link: Link) -> bool:
        return link.has_smooth_law and link.hints.landmarked

    def node_count(self, link: Link) -> int:
        return 1500

    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        edges = in_order(piece_edges(link, policy))
        u, widths = map(flat, panel_nodes(edges, math.ceil(5 * link.rule.refinement)))
        return weighted_sum(weighted(f, link.law, policy, u), widths)


class AdaptiveRule(Quadrature):
    """Panels that are cut where the integrand is roughest, on a fixed budget. It serves any density."""

    def supports(self, link: Link) -> bool:
        return not link.is_discrete

    def node_count(self, link: Link) -> int:
        return 4096

    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        integrand = Partial(weighted, f, link.law, policy)
        jump = getattr(policy, "cutoff", None)
        edges = piece_edges(link, policy)
        return integrate_adaptively(
            integrand, xp.freeze(integrand), edges, jump, math.ceil(link.rule.refinement)
        )
