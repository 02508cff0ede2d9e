"""A fading law made of measured gains."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from fbljax.model.fading.base import Atoms, Discrete
from fbljax.numerics.samples import Graded, condense, grade
from fbljax.numerics.smoothing import Smoothed, smooth
from fbljax.numerics.trees import is_traced


def _flat(array: Any) -> Any:
    if not array.size or array.size != max(array.shape, default=1):
        raise ValueError(f"gains has shape {array.shape}: it must be a flat sequence of at least one value")
    return array.ravel()


def _unit_mean(gains: Any) -> np.ndarray:
    try:
        array = gains.compressed() if np.ma.is_masked(gains) else np.asarray(gains)
        if array.dtype.kind == "c":
            raise ValueError("they are complex; for channel coefficients h, pass abs(h)**2")
        if array.dtype.kind not in "iufO":
            raise ValueError(f"their type is {array.dtype}")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"gains must be real numbers: {error}") from None
    array = _flat(array)
    if not (valid := (array >= 0) & (array < np.inf)).all():
        index = valid.argmin()
        raise ValueError(
            f"gains[{index}] = {array[index]:g} is out of range: a gain must be a finite, linear power >= 0, "
            "not decibels"
        )
    if not array.any():
        raise ValueError("gains are all zero: at least one must be positive")
    array /= array.max()
    array /= array.mean()
    return array


class Empirical(Discrete):
    """Each of the measured linear power `gains` is equally likely. They are rescaled to unit mean.

    Zero gains are legal. Up to 8,192 distinct values are averaged exactly; more are condensed into as many
    weighted ones, which keeps results within 1e-6 of the plain sample average. `gains` holds the rescaled
    samples in their order, as long as the law has not passed through a JAX transformation.

    >>> import fbljax as fbl
    >>> law = fbl.Empirical([0, 2, 4])
    >>> print(f"{fbl.ideal_effective_rate(theta=0, m=100, snr=1, fading=law):.4f}")  # mean of log2(1 + z)
    0.8617
    """

    def __init__(self, gains: Any) -> None:
        super().__init__()
        if is_traced(gains):
            z = _flat(jnp.asarray(gains, float))
            z = jnp.where((z >= 0).all() & (z > 0).any(), z, jnp.nan)
            log_gains = jnp.where(z == 0, -jnp.inf, jnp.log(jnp.where(z == 0, 1, z) / z.mean()))
            self.data = (Atoms(log_gains, jnp.full_like(z, -np.log(z.size))), None, 0.0, None)
            return
        self.gains = _unit_mean(gains)
        self.gains.flags.writeable = False
        values, counts = np.unique(self.gains, return_counts=True)
        handful = min(5, self.gains.size // 4)
        with np.errstate(divide="ignore"):
            points, weights = condense(np.log(values), counts / self.gains.size)
            # Padding to a power of two lets traces of about the same length share a compilation.
            padding = (0, max(1 << (points.size - 1).bit_length(), 16) - points.size)
            atoms = Atoms(np.pad(points, padding, "edge"), np.log(np.pad(weights, padding)))
        exact = values.size == points.size
        smoothed = smooth(points, weights, exact) if points.size > 32 else None
        self.data = (atoms, smoothed, handful / self.gains.size, None if exact else grade(points, weights))

    def __getstate__(self) -> dict[str, Any]:
        """The graded rules are large, and quick to make again."""
        return vars(self) | {"data": (*self.data[:3], self.graded() is not None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        (points, log_weights), *_, is_graded = state["data"]
        graded = grade(np.asarray(points), np.exp(log_weights)) if is_graded else None
        vars(self).update(state, data=(*state["data"][:3], graded))

    def __repr__(self) -> str:
        return f"Empirical({self.gains.size} gains)" if "gains" in vars(self) else "Empirical()"

    def atoms(self) -> Atoms:
        return self.data[0]

    def smoothed(self) -> Smoothed | None:
        return self.data[1]

    def handful(self) -> Any:
        """The probability of the few deepest fades: five samples, or a quarter of a very short trace."""
        return self.data[2]

    def graded(self) -> Graded | None:
        return self.data[3]
