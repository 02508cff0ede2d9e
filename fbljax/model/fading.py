"""Fading laws, described in u = ln z, the logarithm of the power gain summed over the branches."""

import copy
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbljax.model.parameters import PARAMETERS, checked, one_of
from fbljax.numerics.bessel import log_gamma_constant, log_hyp0f1
from fbljax.numerics.special import LOG_SQRT_2PI, log, log1p
from fbljax.numerics.trees import is_traced

NEPERS_PER_DB = math.log(10) / 10


def _is_plain(name: str, value: Any) -> bool:
    return name == "branches" and isinstance(value, int)


class Fading:
    """A law of the power gain, with unit mean per branch. Every subclass is a pytree.

    `parameters` broadcast with the model's other arguments and can be sweep axes; `data` is shared by all
    points. A plain integer `branches` is structure, not a leaf, so that `jax.grad` accepts the law.
    """

    parameters: dict[str, Any]
    data: Any = None
    smooth: ClassVar[bool] = True  # False if a density may have kinks or jumps at unknown places

    def __init__(self, **parameters: Any) -> None:
        self.parameters = {}
        for name, value in parameters.items():
            if is_traced(value):
                value = jnp.asarray(value)
            else:
                array = checked(name, value)
                value = array if array.ndim else int(array) if name == "branches" else float(array)
            if not (_is_plain(name, value) and value == 1):
                self.parameters[name] = value

    def __init_subclass__(cls) -> None:
        def flatten(law: Fading) -> tuple[tuple, tuple]:
            plain = {name: value for name, value in law.parameters.items() if _is_plain(name, value)}
            leaves = {name: value for name, value in law.parameters.items() if name not in plain}
            return (leaves, law.data), tuple(plain.items())

        def unflatten(plain: tuple, children: tuple) -> Fading:
            law = object.__new__(cls)
            law.parameters, law.data = children[0] | dict(plain), children[1]
            return law

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __getattr__(self, name: str) -> Any:
        if name in PARAMETERS and name in self.parameters:
            return self.parameters[name]
        if name == "branches":
            return 1
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __repr__(self) -> str:
        shown = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self.parameters.items()}
        return f"{type(self).__name__}({', '.join(f'{k}={shown[k]}' for k in PARAMETERS if k in shown)})"

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        law = copy.copy(self)
        law.parameters = parameters
        return law

    def suits_product(self, has_breaks: bool) -> bool:
        """Whether nodes in received SNR can be shared by many mean SNRs, for a scheme with or without breaks."""
        return self.smooth

    def log_mean(self) -> Any:
        return log(self.branches) if "branches" in self.parameters else 0.0


class Outline(NamedTuple):
    """What the quadrature must know of a density, down to some depth below its peak.

    It lives between `low` and `high`. Below `knee` it is a plain exponential in u, and its tail never falls
    more slowly than `tail_slope`. Weighted by a falling function, its peak is at worst as narrow as that of
    a gamma law of shape `sharpness`.
    """

    low: Array
    high: Array
    knee: Array
    tail_slope: Array
    sharpness: Array


class Continuous(Fading):
    """A law with a density."""

    def log_density(self, u: Array) -> Array:
        """ln of the density of u = ln z."""
        raise NotImplementedError

    def outline(self, depth: Array) -> Outline:
        """The outline down to `depth` e-folds below the peak."""
        raise NotImplementedError

    def is_broad(self) -> bool:
        """Whether the law is known, at compile time, to need only the lightest quadrature."""
        return False


class Atoms(NamedTuple):
    log_gains: Any
    log_weights: Any


class Discrete(Fading):
    """A law with finitely many gains, averaged by a plain sum."""

    def atoms(self) -> Atoms:
        raise NotImplementedError

    def suits_product(self, has_breaks: bool) -> bool:
        return False

    @property
    def size(self) -> int:
        return self.atoms().log_gains.size


class NoFading(Discrete):
    """A constant gain of one: the additive white Gaussian noise channel."""

    def __init__(self) -> None:
        super().__init__()

    def atoms(self) -> Atoms:
        return Atoms(np.zeros(1), np.zeros(1))


class _Gamma(Continuous):
    def _order(self, like: Array) -> Array:
        return jnp.asarray(self.parameters.get("shape", 1) * self.branches, like.dtype)

    def log_density(self, u: Array) -> Array:
        if not self.parameters:
            return u - jnp.exp(u)
        n, u = self._order(u), u - self.log_mean()
        return n * (u - jnp.expm1(u)) + log_gamma_constant(n)

    def outline(self, depth: Array) -> Outline:
        n, centre = self._order(depth), jnp.asarray(self.log_mean(), depth.dtype)
        linear, root = depth / n, jnp.sqrt(2 * depth / n)
        return Outline(centre - linear - jnp.minimum(root, 1), centre + log1p(linear + root), centre, n, n)


class Rayleigh(_Gamma):
    """Rayleigh fading: an exponential power gain of mean one in each of `branches` receive branches.

    Branches fade independently and are combined by maximal ratio, so their gains add.
    """

    def __init__(self, *, branches: Any = 1) -> None:
        super().__init__(branches=branches)

    def is_broad(self) -> bool:
        return not self.parameters


class Nakagami(_Gamma):
    """Nakagami fading: a gamma power gain of mean one in each branch. `shape` = 1 is Rayleigh."""

    def __init__(self, *, shape: Any, branches: Any = 1) -> None:
        super().__init__(shape=shape, branches=branches)


class Rician(Continuous):
    """Rician fading, with mean power gain one in each branch.

    `k` is the linear ratio of line-of-sight to scattered power and `k_db` the same in decibels: give one.
    `k` = 0 is Rayleigh.
    """

    def __init__(self, *, k: Any = None, k_db: Any = None, branches: Any = 1) -> None:
        given = {"k": k, "k_db": k_db}
        name = one_of(**given)
        super().__init__(**{name: given[name]}, branches=branches)

    def _factor_and_order(self, like: Array) -> tuple[Array, Array]:
        k = self.k if "k" in self.parameters else jnp.exp(self.k_db * NEPERS_PER_DB)
        return jnp.asarray(k, like.dtype), jnp.asarray(self.branches, like.dtype)

    def log_density(self, u: Array) -> Array:
        # y = (1+k)·z is a Poisson mixture of gamma laws. Written with 0F1, it is smooth through k = 0.
        k, n = self._factor_and_order(u)
        log_y = u + log1p(k)
        y = jnp.exp(log_y)
        return n * (log_y - log(n) + 1 - k) - y + log_gamma_constant(n) + log_hyp0f1(n, n * k * y)

    def outline(self, depth: Array) -> Outline:
        k, n = self._factor_and_order(depth)
        mean, spread = n * (1 + k), jnp.sqrt(2 * depth * n * (1 + 2 * k))
        bulk = jnp.maximum(mean - spread, jnp.maximum(jnp.sqrt(n * k) - jnp.sqrt(depth), 0) ** 2)
        low, high = jnp.maximum(log(bulk), log(n) - 1 - depth / n), log(mean + spread + depth)
        return Outline(low - log1p(k), high - log1p(k), log(n) - log1p(k), n, n * (1 + k / 2))


class LogNormal(Continuous):
    """Shadowing: the gain in decibels is Gaussian with standard deviation `sigma_db`. Its mean is one."""

    def __init__(self, *, sigma_db: Any) -> None:
        super().__init__(sigma_db=sigma_db)

    def log_density(self, u: Array) -> Array:
        sigma = self.sigma_db * NEPERS_PER_DB
        return -((u / sigma + sigma / 2) ** 2) / 2 - log(sigma) - LOG_SQRT_2PI

    def outline(self, depth: Array) -> Outline:
        sigma, deviations = self.sigma_db * NEPERS_PER_DB, jnp.sqrt(2 * depth)
        low, high = (sigma * (side * deviations - sigma / 2) for side in (-1, 1))
        return Outline(low, high, low + sigma, jnp.ones_like(low), (1 / sigma + deviations) / sigma)
