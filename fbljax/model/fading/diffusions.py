"""Continuous laws with memory. Throughout, u = ln z.

Half-way between two blocks lies a hidden state, given which their gains are independent. Its law given a gain
is smooth, so a lattice of hidden states stands for all of them. The lattice has the integers t as its places,
and is so spaced that a gain is tied to the same few places at any correlation.
"""

import math
from typing import Any, ClassVar

from jax import Array

from fbljax.numerics.arrays import xp
from fbljax.numerics.bessel import log_hyp0f1
from fbljax.numerics.elementary import LOG_SQRT_2PI
from fbljax.numerics.special import q_function
from fbljax.numerics.trees import pytree

STEP = 0.87  # of the lattice, in deviations of a hidden state; the error of a sum is 2·exp(−2π²/STEP²)
_DEVIATIONS = 7.0
_LAST_WHOLE, _BEND = 8.0, 1.3  # where the gamma chain's lattice leaves the integers, and over how many places


class Diffusion:
    correlation: Any
    lowest: ClassVar[float] = -math.inf  # place

    @property
    def rho(self) -> Array:
        """The correlation, held just above zero, where the lattice has no derivative."""
        return self.correlation + xp.freeze(xp.maximum(1e-9 - self.correlation, 0))

    @property
    def persistence(self) -> Array:
        """The second eigenvalue of the chain."""
        raise NotImplementedError

    @property
    def spread(self) -> Array:
        """How many places the stationary law reaches to each side."""
        return _DEVIATIONS / STEP * xp.sqrt((1 + self.persistence) / (1 - self.persistence))

    def gap(self) -> float:
        """The part of its past that the chain forgets in a block. For one concrete correlation only."""
        return float(1 - self.persistence)

    def log_share(self, t: Array) -> Array:
        """ln of the stationary probability of a place."""
        raise NotImplementedError

    def log_given(self, t: Array, u: Array) -> Array:
        """ln of the probability of a place, given the gain beside it."""
        raise NotImplementedError

    def place(self, u: Array) -> Array:
        """About the place that a gain is most tied to."""
        raise NotImplementedError

    def gain_at(self, t: Array) -> Array:
        """The inverse of `place`."""
        raise NotImplementedError

    def log_stay(self, u: Array) -> Array:
        """About ln of the chance, per block, of staying near this gain for long."""
        raise NotImplementedError

    def log_transition(self, u: Any, then: Any) -> Any:
        """ln of the density of the next block's u, over its stationary density."""
        raise NotImplementedError


@pytree
class GammaChain(Diffusion):
    """y = z·order/mean has a gamma law. With k = correlation², the hidden state is a count:

    N given y is Poisson of mean k·y/(1 − k),     y' given N is (1 − k) times a gamma variate of order + N.
    """

    correlation: Any
    order: Any
    log_mean: Any

    lowest: ClassVar[float] = 0.0

    @property
    def persistence(self) -> Array:
        return self.rho * self.rho

    def _log_scaled(self, u: Any) -> Array:
        """ln(y/(1 − k))."""
        return u + (xp.log(self.order / (1 - self.persistence)) - self.log_mean)

    def _count(self, t: Array) -> tuple[Array, Array]:
        """N and its stride. The first places are whole counts; then the stride grows as sqrt(N/2)."""
        x = (t - _LAST_WHOLE) / _BEND
        below, density = q_function(-x), xp.exp(-x * x / 2 - LOG_SQRT_2PI)
        ramp, scale = x * below + density, STEP * STEP * _BEND / 4
        return t + scale * _BEND / 2 * (x * ramp + below), 1 + scale * ramp

    def log_share(self, t: Array) -> Array:
        (count, stride), n, k = self._count(t), self.order + 0 * self.rho, self.persistence
        ways = xp.lgamma(n + count) - xp.lgamma(n) - xp.lgamma(count + 1)
        return ways + n * xp.log1p(-k) + count * xp.log(k) + xp.log(stride)

    def log_given(self, t: Array, u: Array) -> Array:
        (count, stride), log_mean = self._count(t), self._log_scaled(u) + xp.log(self.persistence)
        terms = count * log_mean - xp.exp(log_mean)
        return terms + (xp.log(stride) - xp.lgamma(count + 1))

    def _likeliest(self, scaled: Array) -> Array:
        square = self.persistence * scaled * scaled
        return square / (xp.sqrt(square + self.order * self.order / 4) + self.order / 2)

    def place(self, u: Array) -> Array:
        count, growth = self._likeliest(xp.exp(xp.minimum(self._log_scaled(u), 40))), STEP * STEP / 2
        beyond = xp.maximum(count - _LAST_WHOLE, 0)
        return xp.minimum(count, _LAST_WHOLE) + 2 * beyond / (1 + xp.sqrt(1 + growth * beyond))

    def gain_at(self, t: Array) -> Array:
        count = xp.maximum(t + xp.maximum(t - _LAST_WHOLE, 0) ** 2 * (STEP * STEP / 8), 0)
        return xp.log(count * (count + self.order) / self.persistence) / 2 - self._log_scaled(0.0)

    def log_stay(self, u: Array) -> Array:
        log_scaled, n = self._log_scaled(u), self.order
        count = self._likeliest(scaled := xp.exp(log_scaled))
        exponent = n * (log_scaled - xp.log(n + count) + 1) + 2 * count - (1 + self.persistence) * scaled
        return exponent + xp.minimum(n / (2 * scaled), 1)

    def log_transition(self, u: Array, then: Array) -> Array:
        k, n = self.persistence, xp.asarray(self.order + 0.0)
        a, b = xp.exp(self._log_scaled(u)), xp.exp(self._log_scaled(then))
        w = k * a * b
        if xp.known(n >= 1):
            bessel = log_hyp0f1(n, w)
        else:  # a contiguous relation
            bessel = xp.logaddexp(log_hyp0f1(n + 1, w), log_hyp0f1(n + 2, w) + xp.log(w / (n * (n + 1))))
        return bessel - k * (a + b) - n * xp.log1p(-k)


@pytree
class GaussianChain(Diffusion):
    """y = u/sigma + sigma/2 is a standard Gaussian, and so is the hidden state.

    Each correlates with the next by the root of `correlation`.
    """

    correlation: Any
    sigma: Any

    @property
    def persistence(self) -> Array:
        return self.rho

    @property
    def _stride(self) -> Array:
        return xp.freeze(STEP * xp.sqrt((1 - self.rho) / (1 + self.rho)))

    @property
    def _places_a_deviation(self) -> Array:
        return 2 * xp.sqrt(self.rho) / ((1 + self.rho) * self._stride)

    def standard(self, u: Array) -> Array:
        return u / self.sigma + self.sigma / 2

    def log_share(self, t: Array) -> Array:
        return xp.log(self._stride) - (t * self._stride) ** 2 / 2 - LOG_SQRT_2PI

    def log_given(self, t: Array, u: Array) -> Array:
        deviation = xp.sqrt(1 - self.rho)
        miss = t * (self._stride / deviation) - self.standard(u) * (xp.sqrt(self.rho) / deviation)
        return miss * miss * -0.5 + (xp.log(self._stride / deviation) - LOG_SQRT_2PI)

    def place(self, u: Array) -> Array:
        return self.standard(u) * self._places_a_deviation

    def gain_at(self, t: Array) -> Array:
        return self.sigma * (t / self._places_a_deviation - self.sigma / 2)

    def log_stay(self, u: Array) -> Array:
        return xp.log(2 / (1 + self.rho)) - self.standard(u) ** 2 * ((1 - self.rho) / (2 + 2 * self.rho))

    def log_transition(self, u: Array, then: Array) -> Array:
        a, b, rho = self.standard(u), self.standard(then), self.rho
        return (b * b - (b - rho * a) ** 2 / (1 - rho * rho) - xp.log1p(-rho * rho)) / 2
