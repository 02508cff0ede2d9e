"""Gauss-Markov fading: laws with a density and with memory. Throughout, u = ln z.

Half-way between two blocks lies a hidden state, given which their gains are independent. Its law given a gain
is smooth, so a lattice of hidden states stands for all of them. The lattice's index t counts its states. They
are so spaced that a gain leads to the same small number of them at any correlation.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from jax import Array

from fbljax.numerics.arrays import xp
from fbljax.numerics.bessel import log_hyp0f1
from fbljax.numerics.elementary import LOG_SQRT_2PI, polynomial
from fbljax.numerics.special import q_function
from fbljax.numerics.trees import pytree

STEP = 0.87  # of the lattice, in deviations of a hidden state; the error of a sum is 2·exp(−2π²/STEP²)
_DEVIATIONS = 7.0  # how far to each side the stationary law counts
_LAST_WHOLE_COUNT = 8.0  # the index at which the gamma chain's lattice leaves the integers
_BEND = 1.3  # over how many states it does so


def half_width(persistence: Any) -> Any:
    """How many hidden states the stationary law covers on each side of its centre."""
    return _DEVIATIONS / STEP * ((1 + persistence) / (1 - persistence)) ** 0.5


def _log_gamma(x: Array) -> Array:
    """ln Γ(x) to 1e-11 for x >= 1/2, by Stirling's series at x + 8. XLA's is far slower to compile."""
    shifted = x + 8
    inverse = 1 / shifted
    series = inverse * polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])
    ratios = math.prod((x + n) * inverse for n in range(8))
    return (x - 0.5) * xp.log(shifted) - xp.log(ratios) - shifted + series + LOG_SQRT_2PI


class Diffusion(ABC):
    """A reversible chain of gains, described by its hidden states."""

    correlation: Any
    lowest_index: ClassVar[float] = -math.inf
    power: ClassVar[int] = 1  # `persistence` is this power of the correlation

    @property
    def rho(self) -> Array:
        """The correlation, held just above zero, where the lattice has no derivative."""
        return self.correlation + xp.freeze(xp.maximum(1e-9 - self.correlation, 0))

    @property
    def persistence(self) -> Array:
        """The second eigenvalue of the chain."""
        return self.rho**self.power

    def gap(self) -> float:
        """The spectral gap: the part of its past that the chain forgets in a block. For one correlation."""
        return float(1 - self.persistence)

    @abstractmethod
    def log_stationary(self, t: Array) -> Array:
        """ln of the long-run probability of the hidden state t."""

    @abstractmethod
    def log_conditional(self, t: Array, u: Array) -> Array:
        """ln of the probability of the hidden state t, given the gain before or after it."""

    @abstractmethod
    def index_of(self, u: Array) -> Array:
        """About the index of the hidden state from which this gain is likeliest to recur. It is not whole."""

    @abstractmethod
    def gain_at(self, t: Array) -> Array:
        """The inverse of `index_of`."""

    @abstractmethod
    def log_stay(self, u: Array) -> Array:
        """About ln of the chance, per block, of staying near this gain for long."""

    @abstractmethod
    def log_transition(self, u: Any, next_u: Any) -> Any:
        """ln of the density of the next block's u, over its stationary density."""


@pytree
class GammaChain(Diffusion):
    """y = z·order/mean has a gamma law. With k = correlation², the hidden state is a count:

    N given y is Poisson of mean k·y/(1 − k),     y' given N is (1 − k) times a gamma variate of order + N.
    """

    correlation: Any
    order: Any
    log_mean: Any

    lowest_index: ClassVar[float] = 0.0
    power: ClassVar[int] = 2

    def _log_scaled(self, u: Any) -> Array:
        """ln(y/(1 − k))."""
        return u + (xp.log(self.order / (1 - self.persistence)) - self.log_mean)

    def _count(self, t: Array) -> tuple[Array, Array]:
        """N, and ln(stride/N!). The first states are whole counts, and then the stride grows as sqrt(N/2)."""
        x = (t - _LAST_WHOLE_COUNT) / _BEND
        step = q_function(-x)
        ramp = x * step + xp.exp(-x * x / 2 - LOG_SQRT_2PI)
        growth = STEP * STEP * _BEND / 4
        count = xp.once(t + growth * _BEND / 2 * (x * ramp + step))
        return count, xp.once(xp.log(1 + growth * ramp) - _log_gamma(count + 1))

    def log_stationary(self, t: Array) -> Array:
        count, log_weight = self._count(t)
        k = self.persistence
        order = xp.asarray(self.order, count.dtype)
        log_rising_factorial = _log_gamma(count + order) - _log_gamma(order)
        return log_weight + log_rising_factorial + order * xp.log1p(-k) + count * xp.log(k)

    def log_conditional(self, t: Array, u: Array) -> Array:
        count, log_weight = self._count(t)
        log_mean = self._log_scaled(u) + xp.log(self.persistence)
        return count * log_mean - xp.exp(log_mean) + log_weight

    def _likeliest_count(self, scaled: Array) -> Array:
        square = self.persistence * scaled * scaled
        return square / (xp.sqrt(square + self.order * self.order / 4) + self.order / 2)

    def index_of(self, u: Array) -> Array:
        count = self._likeliest_count(xp.exp(self._log_scaled(u)))
        beyond = xp.maximum(count - _LAST_WHOLE_COUNT, 0)
        return count - beyond + 2 * beyond / (1 + xp.sqrt(1 + STEP * STEP / 2 * beyond))

    def gain_at(self, t: Array) -> Array:
        count = xp.maximum(t + xp.maximum(t - _LAST_WHOLE_COUNT, 0) ** 2 * (STEP * STEP / 8), 0)
        return xp.log(count * (count + self.order) / self.persistence) / 2 - self._log_scaled(0.0)

    def log_stay(self, u: Array) -> Array:
        log_scaled = self._log_scaled(u)
        scaled = xp.exp(log_scaled)
        count = self._likeliest_count(scaled)
        exponent = self.order * (log_scaled - xp.log(self.order + count) + 1)
        exponent = exponent + 2 * count - (1 + self.persistence) * scaled
        return exponent + self.order / (self.order + 2 * scaled)

    def log_transition(self, u: Array, next_u: Array) -> Array:
        k = self.persistence
        n = xp.asarray(self.order + 0.0)
        scaled = xp.exp(self._log_scaled(u))
        next_scaled = xp.exp(self._log_scaled(next_u))
        w = k * scaled * next_scaled
        if xp.known(n >= 1):
            bessel = log_hyp0f1(n, w)
        else:  # a contiguous relation
            bessel = xp.logaddexp(log_hyp0f1(n + 1, w), log_hyp0f1(n + 2, w) + xp.log(w / (n * (n + 1))))
        return bessel - k * (scaled + next_scaled) - n * xp.log1p(-k)


@pytree
class GaussianChain(Diffusion):
    """y = u/sigma + sigma/2 is a standard Gaussian, and so is the hidden state.

    Each correlates with the next by the root of `correlation`.
    """

    correlation: Any
    sigma: Any

    @property
    def _stride(self) -> Array:
        return xp.freeze(STEP * xp.sqrt((1 - self.rho) / (1 + self.rho)))

    @property
    def _states_a_deviation(self) -> Array:
        return 2 * xp.sqrt(self.rho) / ((1 + self.rho) * self._stride)

    def standard(self, u: Array) -> Array:
        """The standard Gaussian y."""
        return u / self.sigma + self.sigma / 2

    def log_stationary(self, t: Array) -> Array:
        return xp.log(self._stride) - (t * self._stride) ** 2 / 2 - LOG_SQRT_2PI

    def log_conditional(self, t: Array, u: Array) -> Array:
        deviation = xp.sqrt(1 - self.rho)
        miss = t * (self._stride / deviation) - self.standard(u) * (xp.sqrt(self.rho) / deviation)
        return miss * miss * -0.5 + (xp.log(self._stride / deviation) - LOG_SQRT_2PI)

    def index_of(self, u: Array) -> Array:
        return self.standard(u) * self._states_a_deviation

    def gain_at(self, t: Array) -> Array:
        return self.sigma * (t / self._states_a_deviation - self.sigma / 2)

    def log_stay(self, u: Array) -> Array:
        return xp.log(2 / (1 + self.rho)) - self.standard(u) ** 2 * ((1 - self.rho) / (2 + 2 * self.rho))

    def log_transition(self, u: Array, next_u: Array) -> Array:
        y = self.standard(u)
        next_y = self.standard(next_u)
        variance = 1 - self.rho * self.rho
        return (next_y * next_y - (next_y - self.rho * y) ** 2 / variance - xp.log(variance)) / 2
