"""A fading law given by the user's density."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbljax.model.fading.base import Continuous, Outline
from fbljax.numerics.adaptive import integrate_adaptively
from fbljax.numerics.functions import UserFunction, user_function
from fbljax.numerics.lattices import sharpness_of
from fbljax.numerics.quadrature import NOTHING, Scaled
from fbljax.numerics.trees import is_traced, pytree, static

_STEP = 1 / 256
_SURVEY = np.arange(-150, 42, _STEP)  # the u = ln z at which the density is looked at
_DEPTHS = np.linspace(0, 28, 57) ** 2  # nepers below its peak
_TOLERANCE = 1e-4  # of its mass and its mean


@pytree
class _Survey:
    """The user's density, and what a scan of it found.

    Attributes:
        log_mass: ln of its integral, by which it is normalised.
        lows, highs, sharpness: those of its `Outline`, at each of `_DEPTHS`.
        analytic: whether its spectrum falls fast enough for the trapezoid rule.
    """

    log_pdf: UserFunction
    log_mass: Any
    lows: Any
    highs: Any
    sharpness: Any
    tail_slope: Any
    analytic: bool = static(False)


def _log_density(log_pdf: UserFunction, u: Array) -> Array:
    """ln of the density of u = ln z, with `NOTHING` where that is not finite."""
    value = log_pdf(jnp.exp(u)) + u
    return jnp.where(jnp.isfinite(value), value, NOTHING)


@jax.jit
def _moments(log_pdf: UserFunction, edges: Array) -> Array:
    """The density's integral and its mean gain, between these edges in u."""

    def f(u: Array) -> Scaled:
        return Scaled(_log_density(log_pdf, u) + jnp.arange(2.0) * u, 1.0)

    return integrate_adaptively(f, f, jnp.stack([edges, edges], 1), None, 2).value()


def _survey(log_pdf: UserFunction) -> _Survey:
    """Scan the density, and refuse it unless its integral and its mean are one."""
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"):
        heights = np.asarray(jax.jit(_log_density)(log_pdf, _SURVEY))
        if heights.max() <= NOTHING:
            raise ValueError("log_pdf is not finite at any gain: it must be the logarithm of a density")
        inside = heights > heights.max() - 1 - _DEPTHS[:, None]
        first = inside.argmax(1)
        last = _SURVEY.size - 1 - inside[:, ::-1].argmax(1)
        lows = _SURVEY[first] - 2 * _STEP
        highs = _SURVEY[last] + 2 * _STEP
        mass, mean = np.asarray(_moments(log_pdf, np.linspace(lows[12], highs[16], 400)))
    if not abs(mass - 1) < _TOLERANCE:
        raise ValueError(f"log_pdf must integrate to one over the gains z > 0: it integrates to {mass:.6g}")
    if not abs(mean - 1) < _TOLERANCE:
        raise ValueError(
            f"log_pdf must have a mean gain of one, so that snr is the mean SNR: its mean is {mean:.6g}. "
            f"Pass lambda z: log_pdf(c * z) + jnp.log(c) with c = {mean:.10g}"
        )
    spectrum = np.abs(np.fft.rfft(np.exp(heights - heights.max())))
    frequency = np.flatnonzero(spectrum > 1e-11 * spectrum[0])[-1] * 2 * np.pi / (_SURVEY.size * _STEP)
    slopes = np.clip(np.diff(heights, append=NOTHING) / _STEP, 0, 1e6)
    sharpness = sharpness_of(frequency) + np.where(inside, slopes, 0).max(1)
    tail_slope = np.clip(slopes[first[12]], 0.1, 1)
    return _Survey(log_pdf, np.log(mass), lows, highs, sharpness, tail_slope, bool(frequency < 400))


class CustomFading(Continuous):
    """A law given by `log_pdf`, a JAX function from one power gain z > 0 to the logarithm of its density.

    The density must integrate to one and have mean one, both within 1e-4. It may have kinks and jumps, and
    be −inf outside its support. If it closes over traced values it has their gradient, and is not checked.

    >>> import fbljax as fbl
    >>> rayleigh = fbl.CustomFading(lambda z: -z)
    >>> print(f"{fbl.ideal_effective_rate(theta=0, m=100, snr=1, fading=rayleigh):.4f}")
    0.8603
    """

    def __init__(self, log_pdf: Callable[[Array], Array]) -> None:
        super().__init__()
        if not callable(log_pdf):
            raise ValueError(f"log_pdf = {log_pdf!r} is not valid: it must be a function of the gain")
        function = user_function("log_pdf", log_pdf)
        if is_traced(function):
            ones = np.ones_like(_DEPTHS)
            self.data = _Survey(function, 0.0, np.where(_DEPTHS < 100, -8.0, -80.0), 12 * ones, ones, 1.0)
            return
        # Another thread is outside any trace in progress, and can use float64 whatever this one does.
        with ThreadPoolExecutor(1) as thread:
            self.data = thread.submit(_survey, function).result()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def is_analytic(self) -> bool:
        return self.data.analytic

    def log_density_at(self, u: Array, z: Array) -> Array:
        # Far out, a user's formula may overflow, and its derivatives with it.
        inside = (u >= self.data.lows[-1]) & (u <= self.data.highs[-1])
        value = _log_density(self.data.log_pdf, jnp.where(inside, u, 0))
        return jnp.where(inside, value - self.data.log_mass, NOTHING)

    def outline(self, depth: Array) -> Outline:
        row = jnp.minimum(jnp.sum(_DEPTHS.copy() < depth[..., None], -1), _DEPTHS.size - 1)
        low = self.data.lows[row]
        return Outline(low, self.data.highs[row], low, self.data.tail_slope, self.data.sharpness[row])
