"""The paper's link, computed by fbljax under either quadrature rule.

The curves are short, so compiling costs far more than computing. Each function is therefore compiled once,
for a single point and with the cheapest compiler settings, and curves are loops over it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

import fbljax as fbl

M, SNR_DB = 1000, 0  # the paper's operating point; the fading is Rayleigh throughout


@cache
def _quick_compilation() -> dict[str, Any]:
    """Compiler options that trade run time for compile time, or none if this XLA does not know them."""
    options = {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    try:
        jax.jit(lambda x: -x, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return jax.jit(partial(function, **options), compiler_options=_quick_compilation())


@cache  # figures and claims share many points
def _point(kernel: Callable[..., Any], **numbers: float) -> Any:
    with jax.enable_x64(True):
        result = jax.device_get(kernel(**numbers))
    if not getattr(result, "converged", True) or not np.isfinite(getattr(result, "effective_rate", result)):
        raise ArithmeticError(f"fbljax found no answer at {numbers}: {result}")
    return result


def _over(kernel: Callable[..., Any], **numbers: ArrayLike) -> Any:
    """`kernel` at every point of the broadcast numbers, as NumPy arrays in float64."""
    numbers = {"m": M, "snr_db": SNR_DB} | numbers
    grid = np.broadcast(*numbers.values())
    points = [_point(kernel, **dict(zip(numbers, map(float, row), strict=True))) for row in grid]
    return jax.tree.map(lambda *leaves: np.reshape(leaves, grid.shape), *points)


@dataclass(frozen=True)
class Link:
    """The functions of fbljax under one rule. `m` and `snr_db` default to the paper's."""

    name: str
    rule: fbl.GaussLaguerre | None

    def _call(self, function: Callable[..., Any], power: str = "constant", **numbers: ArrayLike) -> Any:
        return _over(_compiled(function, rule=self.rule, power=power), **numbers)

    def variable(self, theta: ArrayLike, eps: ArrayLike, codewords: int = 1) -> np.ndarray:
        return self._call(fbl.effective_rate, theta=theta, eps=eps, codewords=codewords)

    def psi(self, theta: float, eps: ArrayLike, codewords: int = 1) -> np.ndarray:
        """Ψ, recovered from the effective rate that it defines."""
        return np.exp(-theta * M * self.variable(theta, eps, codewords))

    def fixed(self, theta: ArrayLike, rate: ArrayLike, m: ArrayLike = M) -> np.ndarray:
        return self._call(fbl.effective_rate, theta=theta, rate=rate, m=m)

    def ideal(self, theta: ArrayLike, power: str = "constant", **numbers: ArrayLike) -> np.ndarray:
        return self._call(fbl.ideal_effective_rate, power, theta=theta, **numbers)

    def best_variable(
        self, theta: ArrayLike, power: str = "constant", codewords: int = 1, **numbers: ArrayLike
    ) -> Any:
        return self._call(fbl.optimal_eps, power, theta=theta, codewords=codewords, **numbers)

    def best_fixed(self, theta: ArrayLike) -> Any:
        return self._call(fbl.optimal_rate, theta=theta)


EXACT = Link("exact", None)
LAGUERRE = Link("GaussLaguerre(100)", fbl.GaussLaguerre(100))


def best_power(theta: ArrayLike) -> Any:
    """The optimal policy with its best eps."""
    return _over(_compiled(fbl.optimal_power), theta=theta)


def policies(theta: float, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transmit SNR of the Tang-Zhang policy and of the optimal one.

    At eps = 1/2 the coding rate is the capacity, so the best policy there is Tang-Zhang's.
    """
    best = [_over(_compiled(fbl.optimal_power), theta=theta, eps=0.5), best_power(theta)]
    with jax.enable_x64(True):
        tang_zhang, optimal = (np.asarray(each.policy(gain)) for each in best)
    return tang_zhang, optimal
