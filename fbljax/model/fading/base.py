"""What a fading law must offer, in u = ln z, the logarithm of the power gain summed over the branches."""

import math
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from fbljax.model.parameters import PARAMETERS, checked
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.samples import Graded
from fbljax.numerics.smoothing import Smoothed
from fbljax.numerics.trees import is_traced

if TYPE_CHECKING:
    from fbljax.model.fading.diffusions import Diffusion
    from fbljax.model.fading.markov import States

NEPERS_PER_DB = math.log(10) / 10
_DEFAULTS = {"branches": 1, "correlation": 0.0}  # left out of `parameters`


def _is_plain(name: str, value: Any) -> bool:
    return name == "branches" and isinstance(value, int)


class Fading:
    """A law of the power gain, with unit mean per branch. Every subclass is a pytree.

    `parameters` broadcast with the model's other arguments and can be sweep axes; `data` is shared by all
    points. A plain integer `branches` is structure, not a leaf, so that `jax.grad` accepts the law.
    """

    parameters: dict[str, Any]
    data: Any = None

    def __init__(self, **parameters: Any) -> None:
        self.parameters = {}
        for name, value in parameters.items():
            if is_traced(value):
                value = jax.numpy.asarray(value)
            else:
                array = checked(name, value)
                value = array if array.ndim else int(array) if name == "branches" else float(array)
            if not (isinstance(value, int | float) and value == _DEFAULTS.get(name)):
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
        if name in _DEFAULTS:
            return _DEFAULTS[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __repr__(self) -> str:
        shown = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self.parameters.items()}
        return f"{type(self).__name__}({', '.join(f'{k}={shown[k]}' for k in PARAMETERS if k in shown)})"

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        law = object.__new__(type(self))
        vars(law).update(vars(self), parameters=parameters)
        return law

    def given(self, log_snr: Any) -> Self:
        """The law of z = g/snr at this ln of the mean SNR. Most laws do not depend on it."""
        return self

    def log_mean(self) -> Any:
        return xp.log(self.branches) if "branches" in self.parameters else 0.0

    def chain(self) -> "Diffusion | States | None":
        """How a block's gain leads to the next, or None if it does not. All else is the marginal law."""
        return None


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
    """A law with a density. A subclass gives `log_density_at`; the rest are hints that make it faster."""

    smooth: ClassVar[bool] = False  # True if the density has one mode, no kinks or jumps, and an `outline`

    def log_density_at(self, u: Array, z: Array) -> Array:
        """ln of the density of u = ln z."""
        raise NotImplementedError

    def log_density(self, u: Array) -> Array:
        return self.log_density_at(u, xp.exp(u))

    def outline(self, depth: Array) -> Outline:
        """The outline down to `depth` e-folds below the peak. By default a scan finds its ends."""
        rank, step = max(map(np.ndim, (depth, *self.parameters.values()))), 1 / 16
        u = along(np.arange(-80, 40, step), rank)
        heights = xp.fmax(self.log_density(u), -xp.inf)
        inside = heights >= heights.max(0) - depth
        low, high = xp.where(inside, u, xp.inf).min(0) - step, xp.where(inside, u, -xp.inf).max(0) + step
        return Outline(low, high, low, xp.ones_like(low), xp.full_like(low, xp.inf))

    def is_analytic(self) -> bool:
        """Whether equal steps, as fine as the outline's sharpness asks, resolve the density."""
        return self.smooth

    def is_exponential(self) -> bool:
        """Whether the gain is known, at compile time, to be exponential. That needs the fewest nodes."""
        return False


class Atoms(NamedTuple):
    log_gains: Any
    log_weights: Any


class Discrete(Fading):
    """A law with finitely many gains, averaged by a plain sum."""

    def atoms(self) -> Atoms:
        raise NotImplementedError

    def smoothed(self) -> Smoothed | None:
        """Weights on a lattice that stand for the atoms under a smooth function, if that saves work."""
        return None

    def graded(self) -> Graded | None:
        """Short rules that stand for the atoms under a function with one rough spot, if that saves work."""
        return None

    @property
    def size(self) -> int:
        return self.atoms().log_gains.size
