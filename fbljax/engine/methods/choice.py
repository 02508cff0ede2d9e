"""The one list of methods, and the effective rate by the first that supports a link."""

from jax import Array

from fbljax.engine.link import Link
from fbljax.engine.methods.atoms import AtomSum
from fbljax.engine.methods.base import GridMethod, Method, PointMethod
from fbljax.engine.methods.cutoff_panels import CutoffPanels
from fbljax.engine.methods.cutoff_table import CutoffTable
from fbljax.engine.methods.finite_chain import FiniteChain
from fbljax.engine.methods.gauss_markov.continuous import GaussMarkov
from fbljax.engine.methods.gauss_markov.grid import GaussMarkovGrid
from fbljax.engine.methods.product import SharedProduct
from fbljax.engine.methods.quadrature import Quadrature, sent_at_mean_gain
from fbljax.engine.methods.rayleigh import RayleighRule
from fbljax.engine.methods.rough import AdaptiveRule, LandmarkPanels
from fbljax.engine.methods.trapezoid import TrapezoidRule
from fbljax.engine.methods.windowed import WindowedRule
from fbljax.model.policies import Policy
from fbljax.numerics.arrays import xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.special import log_q

# A special method stands before the general one that it is faster than.
METHODS: list[Method] = [
    GaussMarkovGrid(),
    SharedProduct(),
    CutoffTable(),
    FiniteChain(),
    GaussMarkov(),
    AtomSum(),
    RayleighRule(),
    TrapezoidRule(),
    CutoffPanels(),
    WindowedRule(),
    LandmarkPanels(),
    AdaptiveRule(),
]
_NEAR_ONE = 2.0  # the largest |ln ψ| at the mean gain for which Ψ counts as near 1


def grid_method(link: Link) -> GridMethod | None:
    """The method that shares nodes between the link's points, if there is one."""
    return next((m for m in METHODS if isinstance(m, GridMethod) and m.supports(link)), None)


def point_method(link: Link, policy: type[Policy] | None = None) -> PointMethod:
    """The method for single points, under this kind of policy or else under the link's own."""
    policy = policy or link.power.policy
    return next(m for m in METHODS if isinstance(m, PointMethod) and m.serves(link, policy))


def quadrature(link: Link, policy: type[Policy]) -> Quadrature:
    """The rule for means over the marginal law, which take no account of memory."""
    return next(m for m in METHODS if isinstance(m, Quadrature) and m.serves(link, policy))


def _is_near_one(link: Link, policy: Policy) -> Array:
    link = xp.freeze(link)
    service = link.service
    rate, backoff = sent_at_mean_gain(link, policy)
    near_one = service.a * rate < _NEAR_ONE
    if service.holds != "error":
        most_are_lost = log_q(backoff) * (service.m / service.length) > -LN2
        near_one = near_one | most_are_lost
    if service.holds != "rate":
        near_one = near_one & (link.hints.rise() < _NEAR_ONE)
    return near_one


def rate_under(link: Link, policy: Policy) -> Array:
    """The effective rate at each point under a given power policy."""
    return point_method(link, type(policy)).effective_rate(link, policy, _is_near_one(link, policy))


def rate_at_points(link: Link) -> Array:
    """The effective rate at each point, with the power that the link's budget allows."""
    if link.order == 1:
        return link.power.rate_near(xp.freeze(link))(link)
    return rate_under(link, link.power.allocate(link))
