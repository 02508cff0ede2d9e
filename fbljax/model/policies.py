"""Power policies: maps from the fading gain u = ln z to the received SNR x = ln g."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.model.coding import capacity, linear_snr
from fbljax.model.fading import Continuous
from fbljax.model.schemes import Scheme
from fbljax.numerics.elementary import LN2, log
from fbljax.numerics.roots import Search, find_root
from fbljax.numerics.special import by_precision, log_expm1
from fbljax.numerics.trees import pytree


class Policy:
    smooth: ClassVar[bool] = True  # False if it may have kinks or jumps at unknown places

    def received(self, u: Array) -> Array:
        """ln g, or −inf where the transmitter is silent."""
        raise NotImplementedError

    def gain(self, u: Array) -> Array:
        """z itself."""
        return jnp.exp(u)

    def roughly_received(self, u: Array) -> Array:
        """A cheap guess at `received`."""
        return self.received(u)

    def log_power(self, u: Array) -> Array:
        """ln of the transmit SNR."""
        return self.received(u) - jnp.where(u == -jnp.inf, 0, u)

    def jump(self) -> Array | None:
        """The u of a jump that moves with the parameters."""
        return None

    def flat_below(self, scheme: Scheme) -> Array:
        """The u below which ψ has no more features."""
        return scheme.flat_below()

    def breaks(self, scheme: Scheme, law: Continuous) -> list[Array]:
        """The u at which the quadrature must start a new piece."""
        return []


@pytree
class Constant(Policy):
    log_snr: Array

    def received(self, u: Array) -> Array:
        return u + self.log_snr

    def gain(self, u: Array) -> Array:
        return linear_snr(self.received(u)) * jnp.exp(-self.log_snr)  # the scheme needs this exponential too

    def flat_below(self, scheme: Scheme) -> Array:
        return scheme.flat_below() - self.log_snr

    def breaks(self, scheme: Scheme, law: Continuous) -> list[Array]:
        return [x - self.log_snr for x in scheme.breaks()]


@pytree
class Threshold(Policy):
    """Silent up to the gain exp(`cutoff`). The lower the cut-off, the more it spends."""

    cutoff: Array

    def above(self, height: Array) -> Array:
        """ln g at u = cutoff + height."""
        raise NotImplementedError

    def received(self, u: Array) -> Array:
        on = u > self.cutoff
        return jnp.where(on, self.above(jnp.where(on, u - self.cutoff, 1)), -jnp.inf)

    def jump(self) -> Array:
        return self.cutoff

    def flat_below(self, scheme: Scheme) -> Array:
        return self.cutoff

    def breaks(self, scheme: Scheme, law: Continuous) -> list[Array]:
        # The cut-off can lie thousands of e-folds down, so the bulk of the law gets a piece of its own.
        bulk = law.outline(jnp.full_like(self.cutoff, 8)).low
        return [self.cutoff, jnp.where(bulk > self.cutoff + 8, bulk, self.cutoff)]


@pytree
class TangZhang(Threshold):
    """1 + g = (z/α)^(1/(β+1)) above α = exp(cutoff), with β = theta·m/ln 2: the ideal link's optimum."""

    beta: Array

    def above(self, height: Array) -> Array:
        return log_expm1(height / (1 + self.beta))

    def breaks(self, scheme: Scheme, law: Continuous) -> list[Array]:
        features = [self.cutoff + (1 + self.beta) * LN2 * capacity(x) for x in scheme.breaks()]
        return super().breaks(scheme, law) + features


def _log_cost(scheme: Scheme, x: Array) -> Array:
    """ln of the received SNR that one more unit of deficit costs at x."""
    return x - scheme.log_marginal(x)


@pytree
class Optimal(Threshold):
    """At each gain, the g that maximises deficit(g) − price·g/z.

    The deficit is convex and then concave in g. So the best g is zero until the line from the origin touches
    it, at ln g = `tangent`; from there on its slope equals price/z. Where no price spends the budget
    of a discrete law, the atom on the cut-off gets ln g = `at_cutoff`, and `log_scale` adjusts the rest.
    """

    scheme: Scheme
    tangent: Array
    log_scale: Array
    at_cutoff: Array

    def received(self, u: Array) -> Array:
        # The gain of an atom reaches us rounded, through a logarithm.
        on_cutoff = jnp.abs(u - self.cutoff) < by_precision(u, 1e-13, 1e-6) * (1 + jnp.abs(self.cutoff))
        return jnp.where(on_cutoff & (self.at_cutoff > -jnp.inf), self.at_cutoff, super().received(u))

    def _guess(self, height: Array) -> Array:
        """Tang-Zhang's shape, started from the tangent."""
        return log_expm1(LN2 * capacity(self.tangent) + height / (1 + self.scheme.decay / LN2))

    def roughly_received(self, u: Array) -> Array:
        return jnp.where(u > self.cutoff, self._guess(u - self.cutoff) + self.log_scale, -jnp.inf)

    def log_price(self) -> Array:
        return self.cutoff - _log_cost(self.scheme, self.tangent)

    def above(self, height: Array) -> Array:
        def solve(target: Array, start: Array) -> Array:
            gap = Partial(lambda scheme, target, x: _log_cost(scheme, x) - target, self.scheme, target)
            return find_root(gap, Search(start, 0.1, self.tangent, 1e3), by_precision(start, 1e-10, 1e-6)).x

        starts, targets = (
            lax.stop_gradient(self._guess(height)),
            _log_cost(self.scheme, self.tangent) + height,
        )
        return jax.vmap(solve)(targets.ravel(), starts.ravel()).reshape(height.shape) + self.log_scale


@pytree
class Listed(Policy):
    """ln g at each atom of a discrete law, in order. It answers only for all atoms at once."""

    log_gains: Array
    log_snrs: Array

    def received(self, u: Array) -> Array:
        return self.log_snrs

    def roughly_received(self, u: Array) -> Array:
        return self.log_snrs[jnp.abs(self.log_gains - u).argmin()]


@pytree
class Supplied(Policy):
    """A user's function from gain to transmit SNR, times exp(`log_scale`), silent up to any `cutoff`."""

    function: Callable[[Array], Array]
    log_scale: Array | float = 0.0
    cutoff: Array | None = None

    smooth: ClassVar[bool] = False

    def jump(self) -> Array | None:
        return self.cutoff

    def log_power(self, u: Array) -> Array:
        # Nothing is spent at zero gain, where a formula such as c/z would spoil the gradient.
        power = self.function(jnp.exp(jnp.where(u == -jnp.inf, 0, u)))
        silent = (power == 0) | (u <= (-jnp.inf if self.cutoff is None else self.cutoff))
        return jnp.where(silent, -jnp.inf, log(jnp.where(silent, 1, power)) + self.log_scale)

    def received(self, u: Array) -> Array:
        return u + self.log_power(u)
