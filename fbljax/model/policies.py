"""Power policies: maps from the fading gain u = ln z to the received SNR x = ln g."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.base import Snr
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, shape_of, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.newton import Search
from fbljax.numerics.roots import find_root
from fbljax.numerics.special import log_expm1
from fbljax.numerics.trees import pytree


class Policy(ABC):
    """How much power is sent at each gain."""

    smooth: ClassVar[bool] = True  # False if it may have kinks or jumps at unknown places

    @abstractmethod
    def received(self, u: Array) -> Array:
        """ln g, or −inf where the transmitter is silent."""

    def roughly_received(self, u: Array) -> Array:
        """A cheap guess at `received`."""
        return self.received(u)

    def gain_for(self, x: Array) -> Array:
        """The inverse of `received`, for a smooth policy."""
        raise NotImplementedError

    def log_power(self, u: Array) -> Array:
        """ln of the transmit SNR."""
        return self.received(u) - xp.where(u == -xp.inf, 0, u)


@pytree
class Constant(Policy):
    """The same power at every gain."""

    log_snr: Array

    def received(self, u: Array) -> Array:
        return u + self.log_snr

    def gain_for(self, x: Array) -> Array:
        return x - self.log_snr


@pytree
class Threshold(Policy):
    """Silent up to the gain exp(`cutoff`), with a fixed shape above. A lower cut-off spends more."""

    cutoff: Array

    explicit: ClassVar[bool] = True  # False if `above` must solve for what `height` gives at once

    def above(self, height: Array) -> Array:
        """ln g at u = cutoff + height."""
        raise NotImplementedError

    def height(self, x: Array) -> Array:
        """The inverse of `above`."""
        raise NotImplementedError

    def received(self, u: Array) -> Array:
        on = u > self.cutoff
        return xp.where(on, self.above(xp.where(on, u - self.cutoff, 1)), -xp.inf)

    def gain_for(self, x: Array) -> Array:
        return self.cutoff + self.height(x)


@pytree
class TangZhang(Threshold):
    """1 + g = (z/α)^(1/(β+1)) above α = exp(cutoff), with β = theta·m/ln 2: the ideal link's optimum."""

    beta: Array

    def above(self, height: Array) -> Array:
        return log_expm1(height / (1 + self.beta))

    def height(self, x: Array) -> Array:
        return (1 + self.beta) * Snr.from_log(x).nats


def _log_cost(service: Service, x: Array) -> Array:
    """ln of the received SNR that one more unit of deficit costs at x."""
    return x - service.log_marginal(x)


class _Secant(NamedTuple):
    """The next ln of the height for `Optimal.guess`, the one before, and how far that missed."""

    t: Array
    before: Array
    miss: Array
    steps: Any


@pytree
class Optimal(Threshold):
    """At each gain, the g that maximises deficit(g) − price·g/z.

    The deficit is convex and then concave in g. So the best g is zero until the line from the origin touches
    it, at ln g = `tangent`; from there on its slope equals price/z. Where no price spends the budget
    of a discrete law, the atom on the cut-off gets ln g = `at_cutoff`, and `log_scale` adjusts the rest.
    """

    service: Service
    tangent: Array
    log_scale: Array
    at_cutoff: Array

    explicit: ClassVar[bool] = False

    def received(self, u: Array) -> Array:
        # The gain of an atom reaches us rounded, through a logarithm.
        on_cutoff = xp.abs(u - self.cutoff) < by_precision(u, 1e-13, 1e-6) * (1 + xp.abs(self.cutoff))
        return xp.where(on_cutoff & (self.at_cutoff > -xp.inf), self.at_cutoff, super().received(u))

    def guess(self, height: Array) -> Array:
        """Tang-Zhang's shape, started from the tangent."""
        return log_expm1(Snr.from_log(self.tangent).nats + height / (1 + self.service.decay / LN2))

    def roughly_received(self, u: Array) -> Array:
        return xp.where(u > self.cutoff, self.guess(u - self.cutoff) + self.log_scale, -xp.inf)

    def log_price(self) -> Array:
        """ln of the deficit that one more unit of the budget would buy."""
        return self.cutoff - _log_cost(self.service, self.tangent)

    def height(self, x: Array) -> Array:
        return _log_cost(self.service, x) - _log_cost(self.service, self.tangent)

    @property
    def spreads(self) -> Array:
        """Whether any power is worth sending, as for eps >= 1/2. Then x starts out as twice the height."""
        return self.tangent < -24

    def knee(self) -> Array:
        """Where a policy that `spreads` starts to spend in earnest."""
        return self.height(self.guess(xp.ones_like(self.tangent))) - 1

    def near(self, height: Array) -> tuple[Array, Array]:
        """`above`, roughly and with no derivatives; and the relative error of its height a step before.

        The height that `guess` needs is nearly in proportion to the true one, or to its excess over a knee
        for a policy that `spreads`. So a few secant steps on their logarithms come close.
        """
        base = _log_cost(self.service, self.tangent)
        knee = None if xp.known(self.spreads) is False else self.knee()

        def log_height(height: Array) -> Array:
            if knee is not None:
                height = xp.where(self.spreads, Snr.from_log(2 * (height - knee)).nats / 2, height)
            return xp.log(xp.maximum(height, xp.where(self.spreads, 1e-30, 1e-5)))

        goal = xp.broadcast_to(log_height(height), shape_of(height, base))

        def step(last: _Secant) -> _Secant:
            miss = log_height(_log_cost(self.service, self.guess(xp.exp(last.t))) - base) - goal
            move = last.t - last.before
            slope = xp.where(xp.abs(move) > 1e-9, xp.fmin(xp.fmax((miss - last.miss) / move, 0.3), 3), 1)
            return _Secant(last.t - xp.clip(xp.nan_to_num(miss / slope), -4, 4), last.t, miss, last.steps + 1)

        def goes_on(last: _Secant) -> Array:
            tolerance = xp.maximum(xp.minimum(2e-3, 0.05 / height), by_precision(goal, 0.0, 1e-5))
            matters = (height > 1e-3) & ~(self.spreads & (goal < 1))
            return (last.steps < 2) | ((last.steps < 24) & (matters & (xp.abs(last.miss) > tolerance)).any())

        found = xp.while_loop(goes_on, step, _Secant(goal, goal, xp.zeros_like(goal), 0))
        return self.guess(xp.exp(found.t)), xp.abs(found.miss)

    def above(self, height: Array) -> Array:
        target = _log_cost(self.service, self.tangent) + height
        gap = Partial(lambda service, target, x: _log_cost(service, x) - target, self.service, target)
        search = Search(xp.broadcast_to(self.guess(height), shape_of(target)), 0.3, self.tangent, 1e3)
        return find_root(gap, search, by_precision(target, 1e-8, 1e-6)).x + self.log_scale


@pytree
class Listed(Policy):
    """ln g at each atom of a discrete law, in order. It answers only for all atoms at once."""

    log_snrs: Array
    typical: Array  # ln g at about the mean gain

    smooth: ClassVar[bool] = False

    def received(self, u: Array) -> Array:
        return self.log_snrs

    def roughly_received(self, u: Array) -> Array:
        return self.typical


@pytree
class Supplied(Policy):
    """A user's function from gain to transmit SNR, times exp(`log_scale`), silent up to any `cutoff`."""

    function: Callable[[Array], Array]
    log_scale: Array | float = 0.0
    cutoff: Array | None = None

    smooth: ClassVar[bool] = False

    def log_power(self, u: Array) -> Array:
        # Nothing is spent at zero gain, where a formula such as c/z would spoil the gradient.
        power = self.function(xp.exp(xp.where(u == -xp.inf, 0, u)))
        silent = (power == 0) | (u <= (-xp.inf if self.cutoff is None else self.cutoff))
        return xp.where(silent, -xp.inf, xp.log(xp.where(silent, 1, power)) + self.log_scale)

    def received(self, u: Array) -> Array:
        return u + self.log_power(u)
