"""What a fading law states. Throughout, z is the power gain summed over the branches, and u = ln z."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from fbljax.model.parameters import PARAMETERS, checked
from fbljax.model.shortcuts import drop_outdated, inherits, is_outdated
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.samples import Graded
from fbljax.numerics.smoothing import Smoothed
from fbljax.numerics.trees import is_traced

if TYPE_CHECKING:
    from fbljax.model.fading.diffusions import Diffusion
    from fbljax.model.fading.markov import States

NEPERS_PER_DB = math.log(10) / 10
_DEFAULTS = {"branches": 1, "correlation": 0.0}  # a parameter at its default is left out of `parameters`


def _is_structure(name: str, value: Any) -> bool:
    """Whether a parameter is part of the pytree's structure, and not a leaf."""
    return name == "branches" and isinstance(value, int)


def _checked_parameter(name: str, value: Any) -> Any:
    """The value as a Python number if it is one, or else as an array."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    array = checked(name, value)
    if array.ndim:
        return array
    return int(array) if name == "branches" else float(array)


def _register(cls: type["Fading"]) -> None:
    def flatten(law: Fading) -> tuple[tuple, tuple]:
        structure = {name: value for name, value in law.parameters.items() if _is_structure(name, value)}
        leaves = {name: value for name, value in law.parameters.items() if name not in structure}
        return (leaves, law.data), tuple(structure.items())

    def unflatten(structure: tuple, children: tuple) -> Fading:
        leaves, data = children
        law = object.__new__(cls)
        law.parameters = leaves | dict(structure)
        law.data = data
        return law

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def _refuse_inherited_memory(cls: type["Fading"]) -> None:
    """A parent's chain has the parent's marginal law, and no other chain follows from a marginal law."""
    inherited = cls.chain

    def chain(law: Fading) -> None:
        if inherited(law) is not None:
            raise ValueError(
                f"{type(law).__name__} has its own law of the gain, but its parent's model of memory, which "
                "would give the parent's gains: leave out the correlation or memory, or define chain() too"
            )

    cls.chain = chain  # type: ignore[method-assign,assignment]


class Fading(ABC):
    """A law of the power gain, with unit mean in each branch. Every subclass is a pytree.

    Attributes:
        parameters: its numbers that broadcast with the link's, by name. Each can be an axis of a sweep and
            has a gradient. A plain integer `branches` is not a leaf, so that `jax.grad` accepts the law.
        data: what all operating points share, such as a trace's samples.
        equation: the names of the methods that state the law. All others are derived from them.
    """

    parameters: dict[str, Any]
    data: Any = None
    equation: ClassVar[tuple[str, ...]] = ("given",)

    def __init__(self, **parameters: Any) -> None:
        self.parameters = {}
        for name, given in parameters.items():
            value = _checked_parameter(name, given)
            if not (isinstance(value, int | float) and value == _DEFAULTS.get(name)):
                self.parameters[name] = value

    def __init_subclass__(cls) -> None:
        _register(cls)
        if cls.chain is not Fading.chain and is_outdated(cls, "chain", cls.equation):
            _refuse_inherited_memory(cls)

    def __getattr__(self, name: str) -> Any:
        if name in PARAMETERS and name in self.parameters:
            return self.parameters[name]
        if name in _DEFAULTS:
            return _DEFAULTS[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __repr__(self) -> str:
        shown = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self.parameters.items()}
        return f"{type(self).__name__}({', '.join(f'{k}={shown[k]}' for k in PARAMETERS if k in shown)})"

    @property
    def family(self) -> str:
        """The law's label in a sweep in which its parameters are coordinates."""
        return type(self).__name__

    def has_equation_of(self, kind: type["Fading"]) -> bool:
        """Whether this is a law of that class, or of a subclass that leaves its equation alone."""
        return inherits(type(self), kind, kind.equation)

    def with_parameters(self, parameters: dict[str, Any]) -> Self:
        """A copy with these parameters in place of all its own. They are not checked."""
        law = object.__new__(type(self))
        vars(law).update(vars(self), parameters=parameters)
        return law

    def given(self, log_snr: Any) -> Self:
        """The law of z = g/snr at this ln of the mean SNR. Most laws do not depend on it."""
        return self

    @property
    def depends_on_snr(self) -> bool:
        """Whether the received SNR is anything but the mean SNR times a gain of one fixed law."""
        return type(self).given is not Fading.given

    def log_mean(self) -> Any:
        """ln E[z]. It places initial guesses, so for a law with its own equation it need only be near."""
        return xp.log(self.branches) if "branches" in self.parameters else 0.0

    def chain(self) -> "Diffusion | States | None":
        """The Markov chain by which one block's gain leads to the next, or None for independent blocks.

        Every other method describes the marginal law.
        """
        return None


class Outline(NamedTuple):
    """What a quadrature rule must know of the density of u = ln z, down to some depth below its peak.

    Attributes:
        low, high: the u between which the density is above that depth.
        knee: the u below which the density is a plain exponential in u.
        tail_slope: the least slope of the log-density in the lower tail: the diversity order.
        sharpness: the shape of the gamma law whose peak is as narrow as this density's can be, once it is
            weighted by a falling function.
    """

    low: Array
    high: Array
    knee: Array
    tail_slope: Array
    sharpness: Array


def _pair_the_densities(cls: type["Continuous"]) -> None:
    """Derive `log_density` from `log_density_at` or the reverse, whichever `cls` states.

    Each is tied to this class's other one, so that either can call its parent's through `super`.
    """
    if is_outdated(cls, "log_density", ["log_density_at"]):
        of_both = cls.log_density_at
        cls.log_density = lambda law, u: of_both(law, u, xp.exp(u))  # type: ignore[method-assign,assignment]
    elif is_outdated(cls, "log_density_at", ["log_density"]):
        of_log_gain = cls.log_density
        cls.log_density_at = lambda law, u, z: of_log_gain(law, u)  # type: ignore[method-assign,assignment]


class Continuous(Fading):
    """A law with a density. A subclass states `log_density_at`, which is enough for right answers.

    `smooth`, `outline`, `is_analytic` and `is_exponential` are hints that make them faster. A subclass that
    changes the density loses its parent's hints.
    """

    equation: ClassVar[tuple[str, ...]] = ("log_density_at", "log_density", "given")
    smooth: ClassVar[bool] = False  # True if the density has one mode, no kinks or jumps, and an `outline`

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        hints = ("smooth", "outline", "is_analytic", "is_exponential")
        drop_outdated(cls, Continuous, dict.fromkeys(hints, cls.equation))
        _pair_the_densities(cls)

    @abstractmethod
    def log_density_at(self, u: Array, z: Array) -> Array:
        """ln of the density of u = ln z. The gain z = exp(u) is passed too, since the caller often has it."""

    def log_density(self, u: Array) -> Array:
        """ln of the density of u = ln z."""
        return self.log_density_at(u, xp.exp(u))

    def outline(self, depth: Array) -> Outline:
        """The outline down to `depth` nepers below the peak. By default a scan finds its ends."""
        step = 1 / 16
        rank = max(map(np.ndim, (depth, *self.parameters.values())))
        u = along(np.arange(-80, 40, step), rank)
        heights = xp.fmax(self.log_density(u), -xp.inf)
        inside = heights >= heights.max(0) - depth
        low = xp.where(inside, u, xp.inf).min(0) - step
        high = xp.where(inside, u, -xp.inf).max(0) + step
        return Outline(low, high, low, xp.ones_like(low), xp.full_like(low, xp.inf))

    def is_analytic(self) -> bool:
        """Whether the trapezoid rule resolves the density, at the step that the outline's sharpness asks."""
        return self.smooth

    def is_exponential(self) -> bool:
        """Whether the gain is known, before tracing, to be exponential. That law needs the fewest nodes."""
        return False


class Atoms(NamedTuple):
    """The values of a discrete law: ln of each gain, and ln of its probability."""

    log_gains: Any
    log_weights: Any


class Discrete(Fading):
    """A law with finitely many gains, averaged by a plain sum. A subclass states `atoms`."""

    equation = ("atoms", "given")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_outdated(cls, Discrete, dict.fromkeys(("smoothed", "graded", "size"), cls.equation))

    @abstractmethod
    def atoms(self) -> Atoms:
        """The gains and their probabilities, as flat arrays of logarithms."""

    def smoothed(self) -> Smoothed | None:
        """Weights on a lattice that give the mean of a smooth function, or None if they save no work."""
        return None

    def graded(self) -> Graded | None:
        """Short rules that give the mean of a function with one kink or step, or None if they save none."""
        return None

    @property
    def size(self) -> int:
        """The number of atoms."""
        return self.atoms().log_gains.size
