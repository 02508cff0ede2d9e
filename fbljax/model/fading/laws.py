"""The built-in fading laws."""

from typing import Any

import numpy as np
from jax import Array

from fbljax.model.fading.base import NEPERS_PER_DB, Atoms, Continuous, Discrete, Outline
from fbljax.model.fading.diffusions import GammaChain, GaussianChain
from fbljax.model.parameters import one_of
from fbljax.numerics.arrays import xp
from fbljax.numerics.bessel import log_gamma_constant, log_hyp0f1
from fbljax.numerics.elementary import LOG_SQRT_2PI


class NoFading(Discrete):
    """A constant gain of one: the additive white Gaussian noise channel."""

    def __init__(self) -> None:
        super().__init__()

    def atoms(self) -> Atoms:
        return Atoms(np.zeros(1), np.zeros(1))


class _Gamma(Continuous):
    """A gamma law of the gain, whose shape is the diversity order."""

    smooth = True

    def _order(self, like: Array) -> Array:
        """The diversity order, shape·branches, in the floating type of `like`."""
        return xp.asarray(self.parameters.get("shape", 1) * self.branches, like.dtype)

    def log_density_at(self, u: Array, z: Array) -> Array:
        if _Gamma.is_exponential(self):
            return u - z
        n = self._order(u)
        return n * (u - self.log_mean() + (1 - z * (1 / self.branches))) + xp.once(log_gamma_constant(n))

    def outline(self, depth: Array) -> Outline:
        order = self._order(depth)
        peak = xp.asarray(self.log_mean(), depth.dtype)
        # How far the depth lies from the peak along the exponential tail, and along the Gaussian core.
        along_tail = depth / order
        along_core = xp.sqrt(2 * depth / order)
        low = peak - along_tail - xp.minimum(along_core, 1)
        high = peak + xp.log1p(along_tail + along_core)
        return Outline(low, high, knee=peak, tail_slope=order, sharpness=order)

    def is_exponential(self) -> bool:
        return self.parameters.keys() <= {"correlation"}

    def chain(self) -> GammaChain | None:
        if "correlation" not in self.parameters:
            return None
        return GammaChain(self.correlation, self.parameters.get("shape", 1) * self.branches, self.log_mean())


class Rayleigh(_Gamma):
    """Rayleigh fading: an exponential power gain of mean one in each of `branches` receive branches.

    Branches fade independently and are combined by maximal ratio, so their gains add. From block to block
    each one's coefficient becomes h' = correlation·h + sqrt(1 − correlation²)·w, with fresh Gaussian noise w.

    >>> import fbljax as fbl
    >>> law = fbl.Rayleigh(correlation=0.99)
    >>> print(f"{fbl.effective_rate(theta=0.01, m=200, snr_db=10, eps=0.004, clip=True, fading=law):.5f}")
    0.23686
    """

    def __init__(self, *, branches: Any = 1, correlation: Any = 0) -> None:
        super().__init__(branches=branches, correlation=correlation)


class Nakagami(_Gamma):
    """Nakagami fading: a gamma power gain of mean one in each branch. `shape` = 1 is Rayleigh.

    As there, the gains of neighbouring blocks correlate by the square of `correlation`.
    """

    def __init__(self, *, shape: Any, branches: Any = 1, correlation: Any = 0) -> None:
        super().__init__(shape=shape, branches=branches, correlation=correlation)


class Rician(Continuous):
    """Rician fading, with mean power gain one in each branch.

    `k` is the linear ratio of line-of-sight to scattered power and `k_db` the same in decibels: give one.
    `k` = 0 is Rayleigh.
    """

    smooth = True

    def __init__(self, *, k: Any = None, k_db: Any = None, branches: Any = 1) -> None:
        given = {"k": k, "k_db": k_db}
        name = one_of(**given)
        super().__init__(**{name: given[name]}, branches=branches)

    def _factor_and_order(self, like: Array) -> tuple[Array, Array]:
        """The linear K-factor and the number of branches, in the floating type of `like`."""
        k = self.k if "k" in self.parameters else xp.exp(self.k_db * NEPERS_PER_DB)
        return xp.asarray(k, like.dtype), xp.asarray(self.branches, like.dtype)

    def log_density_at(self, u: Array, z: Array) -> Array:
        # y = (1+k)·z is a Poisson mixture of gamma laws. Written with 0F1, it is smooth through k = 0.
        k, n = self._factor_and_order(u)
        y = z * (1 + k)
        constant = xp.once(n * (xp.log1p(k) - xp.log(n) + 1 - k) + log_gamma_constant(n))
        return n * u - y + constant + log_hyp0f1(n, n * k * y)

    def outline(self, depth: Array) -> Outline:
        k, n = self._factor_and_order(depth)
        # The bounds are on y = (1+k)·z, a non-central gamma variate.
        mean = n * (1 + k)
        spread = xp.sqrt(2 * depth * n * (1 + 2 * k))
        bulk = xp.maximum(mean - spread, xp.maximum(xp.sqrt(n * k) - xp.sqrt(depth), 0) ** 2)
        low = xp.maximum(xp.log(bulk), xp.log(n) - 1 - depth / n) - xp.log1p(k)
        high = xp.log(mean + spread + depth) - xp.log1p(k)
        return Outline(low, high, knee=xp.log(n) - xp.log1p(k), tail_slope=n, sharpness=n * (1 + k / 2))


class LogNormal(Continuous):
    """Shadowing: the gain in decibels is Gaussian with standard deviation `sigma_db`. Its mean is one.

    `correlation` is that of the gain in decibels, from one block to the next.
    """

    smooth = True

    def __init__(self, *, sigma_db: Any, correlation: Any = 0) -> None:
        super().__init__(sigma_db=sigma_db, correlation=correlation)

    def chain(self) -> GaussianChain | None:
        if "correlation" not in self.parameters:
            return None
        return GaussianChain(self.correlation, self.sigma_db * NEPERS_PER_DB)

    def log_density_at(self, u: Array, z: Array) -> Array:
        sigma = self.sigma_db * NEPERS_PER_DB
        return -((u / sigma + sigma / 2) ** 2) / 2 - xp.once(xp.log(sigma)) - LOG_SQRT_2PI

    def outline(self, depth: Array) -> Outline:
        sigma = self.sigma_db * NEPERS_PER_DB
        deviations = xp.sqrt(2 * depth)
        low = sigma * (-deviations - sigma / 2)
        high = sigma * (deviations - sigma / 2)
        sharpness = (1 / sigma + deviations) / sigma
        return Outline(low, high, knee=low + sigma, tail_slope=xp.ones_like(low), sharpness=sharpness)
