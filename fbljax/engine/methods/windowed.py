"""The general rule for a smooth law: scans find where the integrand matters between its kinks and steps."""

import math

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.link import Link
from fbljax.engine.methods.pieces import piece_edges
from fbljax.engine.methods.quadrature import Quadrature, weighted
from fbljax.model.policies import Constant, Policy, TangZhang
from fbljax.numerics.arrays import xp
from fbljax.numerics.quadrature import Scaled, integrate


class WindowedRule(Quadrature):
    policies = (Constant, TangZhang)

    def supports(self, link: Link) -> bool:
        return link.has_smooth_law and link.hints.smooth

    def node_count(self, link: Link) -> int:
        pieces = 1 + link.hints.break_count + 2 * (not link.power.constant)
        return 160 * pieces

    def mean(self, f: Partial, link: Link, policy: Policy, rises: Array) -> Scaled:
        integrand = Partial(weighted, f, link.law, policy)
        noise = link.hints.noise + 1e-5 * (link.rule.refinement < 1)
        edges = piece_edges(link, policy)
        return integrate(integrand, xp.freeze(integrand), edges, math.ceil(link.rule.refinement), noise)
