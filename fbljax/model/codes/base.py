"""What a code states, and what follows from it.

An error probability is given throughout as its `backoff`, Q⁻¹(error), which keeps its digits near 0 and 1.
Rates are in bits per complex channel use, and a codeword has `length` = m/L such uses. A codeword that is
decoded multiplies ψ by exp(−decay·rate), where `decay` = theta·length.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.choice import golden_section, merit
from fbljax.model.parameters import PARAMETERS
from fbljax.model.shortcuts import drop_outdated, inherits
from fbljax.numerics.arrays import by_precision, shape_of, xp
from fbljax.numerics.derivatives import as_root_of, as_stationary_point
from fbljax.numerics.elementary import LN2
from fbljax.numerics.newton import Search
from fbljax.numerics.roots import locate_root
from fbljax.numerics.trees import register_by_attributes

ERROR_FREE = 1e15  # the backoff of a codeword that is never lost
MOST_BACKOFF = 1e6  # the largest backoff that a code gives
HOPELESS = -8.0  # the backoff below which a codeword is not worth sending
FAINTEST = 1e-30  # the SNR that stands in for zero in a user's equation

# Gives the place of an optimum its derivatives: `as_root_of` or `as_stationary_point`.
Follow = Callable[[Partial, Array, Array], Array]


class Snr(NamedTuple):
    """A received SNR `g`, which is zero for a silent or dead channel, and its capacity `nats` = ln(1 + g)."""

    g: Array
    nats: Array

    @classmethod
    def from_log(cls, x: Array) -> "Snr":
        """From x = ln g. Where g would overflow it is held at a large value, and `nats` goes on growing."""
        most = by_precision(x, 300.0, 70.0)
        if xp.known(x > most) is False:
            g = xp.exp(x)
            return cls(g, xp.log1p(g))
        g = xp.once(xp.fused_exp(xp.minimum(x, most)))
        return cls(g, xp.once(xp.log1p(g) + xp.maximum(x - most, 0)))

    @classmethod
    def from_nats(cls, nats: Array) -> "Snr":
        """From the capacity in nats."""
        return cls(xp.once(xp.fused_expm1(nats)), nats)

    @property
    def capacity(self) -> Array:
        """log2(1 + g), in bits per complex channel use."""
        return self.nats * (1 / LN2)


class Code:
    """Ties a codeword's rate, its error probability and the received SNR together.

    A subclass states `rate`, or `backoff`, or both. What it leaves out is found by a search, so `best` and
    `rate_slope` need stating only for speed. A subclass that changes its parent's equation gets those
    searches back, in place of the parent's closed forms.

    A code is a pytree. Each leaf that is named in `PARAMETERS` broadcasts with the link's numbers, can be an
    axis of a sweep, and has a gradient.
    """

    # Of a mean over the fading, where that is worse than for the normal approximation: its relative error,
    # or its error in bits a codeword if that allows more.
    accuracy: ClassVar[float] = 0.0
    bit_tolerance: ClassVar[float] = 0.0
    meets_error: ClassVar[bool] = True  # False if `at_error` can have less error than was asked for
    may_be_negative: ClassVar[bool] = True  # whether `rate` can be
    needs_float64: ClassVar[bool] = True
    error_is_step: ClassVar[bool] = (
        False  # whether at one rate the error goes from 1 in deep fades to 0 far above
    )

    equation: ClassVar[tuple[str, ...]] = ("rate", "backoff", "at_error", "best", "offered")
    # For each shortcut, the methods that it is derived from.
    derived_from: ClassVar[dict[str, tuple[str, ...]]] = {
        "rate": ("backoff",),
        "backoff": ("rate",),
        **dict.fromkeys(
            (
                "at_error",
                "best",
                "_best",
                "_merit_at_rate",
                "may_be_negative",
                "needs_float64",
                "error_is_step",
            ),
            ("rate", "backoff"),
        ),
        "rate_slope": ("rate", "backoff", "at_error"),
    }

    def __init_subclass__(cls) -> None:
        drop_outdated(cls, Code, cls.derived_from)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Not sooner than its first object, so that a decorator can register the class in its own way.
        register_by_attributes(cls, _is_leaf)  # type: ignore[arg-type]
        return super().__new__(cls)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={x}' for k, x in self.parameters.items())})"

    @property
    def family(self) -> str:
        """The code's label in a sweep in which its parameters are coordinates."""
        return type(self).__name__

    @property
    def cost(self) -> int:
        """About how many times the work of the normal approximation one value takes."""
        return 1

    def has_equation_of(self, kind: type["Code"]) -> bool:
        """Whether this is a code of that class, or of a subclass that leaves its equation alone."""
        return inherits(type(self), kind, kind.equation)

    def _parameter_names(self) -> list[str]:
        children = jax.tree.flatten_with_path(self, is_leaf=lambda node: node is not self)[0]
        names = [getattr(path[0], "name", "") for path, _ in children]
        return [name for name in names if name in PARAMETERS]

    @property
    def parameters(self) -> dict[str, Any]:
        """Its numbers that broadcast with the link's, by name. One that is None is left out."""
        values = {name: getattr(self, name) for name in self._parameter_names()}
        return {name: value for name, value in values.items() if value is not None}

    def with_parameters(self, values: dict[str, Any]) -> Self:
        """A copy that takes each of its parameters from `values`, or None if it is not among them."""
        return self.with_attributes(**{name: values.get(name) for name in self._parameter_names()})

    def with_attributes(self, **changes: Any) -> Self:
        """A copy with these attributes changed, without a call of `__init__`."""
        if not changes:
            return self
        code = copy.copy(self)
        vars(code).update(changes)
        return code

    def small_rate(self, m: Any) -> Any:
        """What is added to an effective rate to judge its relative error, in bits per channel use."""
        return 1e-3 + self.bit_tolerance / (self.accuracy * m) if self.bit_tolerance else 1e-3

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        """The rate at which the error is Q(backoff), in bits per complex channel use."""
        if not self._states("backoff"):
            raise NotImplementedError(f"{type(self).__name__} must define rate or backoff")
        return rate_by_search(type(self).backoff, self, snr, length, backoff)

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        """Q⁻¹ of the error at this rate, within ±`MOST_BACKOFF`."""
        if not self._states("rate"):
            raise NotImplementedError(f"{type(self).__name__} must define rate or backoff")
        shortfall = Partial(_rate_shortfall, self, snr, length, rate)
        start = xp.zeros(shape_of(snr.g, length, rate, *self.parameters.values()), snr.g.dtype)
        root = locate_root(shortfall, Search(start, 2.0, -MOST_BACKOFF, MOST_BACKOFF))
        moving = as_root_of(shortfall, xp.where(root.converged, root.x, 0), root.converged)
        return xp.where(root.converged, moving, root.x)

    def _states(self, method: str) -> bool:
        return not inherits(type(self), Code, [method])

    def at_error(self, snr: Snr, length: Array, backoff: Array) -> tuple[Array, Array]:
        """The highest rate whose error is at most Q(backoff), and the backoff of its own error."""
        return self.rate(snr, length, backoff), backoff

    def offered(self, rate: Array) -> Array:
        """The rate that is sent when this one is asked for, or NaN if the code has none like it."""
        return rate

    def rate_slope(self, snr: Snr, length: Array, backoff: Array) -> Array:
        """The derivative of `rate` by ln g, in bits per complex channel use."""
        x = xp.log(snr.g)
        x = xp.broadcast_to(x, shape_of(x, length, backoff, *self.parameters.values()))
        return xp.slope(lambda x: self.rate(Snr.from_log(x), length, backoff), x)[1]

    def best(self, snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
        """The rate and the backoff that make a codeword's ψ least."""
        return self._best(snr, length, decay, as_root_of)

    def best_for_psi(self, snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
        """`best`, with derivatives that are right only for ψ at this decay, and far cheaper to trace."""
        if self._states("best"):
            return self.best(snr, length, decay)
        return self._best(snr, length, decay, as_stationary_point)

    def _best(self, snr: Snr, length: Array, decay: Array, follow: Follow) -> tuple[Array, Array]:
        """By golden section, over whichever of ln(rate) and asinh(backoff) needs no root to be found."""
        zero = xp.zeros(shape_of(snr.g, length, decay, *self.parameters.values()), snr.g.dtype)
        by_rate = self._states("backoff")
        if by_rate:
            objective = Partial(type(self)._merit_at_rate, self, snr, length, decay)
            high = xp.freeze(xp.log(2 * snr.capacity + 8 / length)) + zero
            low = high - 45
        else:
            objective = Partial(Code._merit_at_backoff, self, snr, length, decay)
            high = zero + math.asinh(MOST_BACKOFF)
            low = zero + math.asinh(HOPELESS)
        place, value = golden_section(xp.freeze(objective), low, high)
        is_inside = (place > low + (1 if by_rate else 0.01)) & (place < high - 0.01) & (value > -1e3)
        place = follow(Partial(_slope, objective), place, is_inside)
        if by_rate:
            rate = xp.exp(place)
            return rate, self.backoff(snr, length, rate)
        backoff = xp.sinh(place)
        return xp.maximum(self.rate(snr, length, backoff), 0), backoff

    def _merit_at_rate(self, snr: Snr, length: Array, decay: Array, log_rate: Array) -> Array:
        rate = xp.exp(log_rate)
        backoff = self.backoff(snr, length, rate)
        return xp.where(backoff > HOPELESS, merit(rate, backoff, decay), -xp.inf)

    def _merit_at_backoff(self, snr: Snr, length: Array, decay: Array, asinh_backoff: Array) -> Array:
        backoff = xp.sinh(asinh_backoff)
        rate = self.rate(snr, length, backoff)
        return xp.where(rate > 0, merit(xp.where(rate > 0, rate, 1), backoff, decay), -xp.inf)


def _is_leaf(name: str, value: Any) -> bool:
    """Whether an attribute of a code that no decorator has made a pytree holds numbers."""
    is_plain_function = callable(value) and jax.tree_util.all_leaves([value])
    return name in PARAMETERS or not (is_plain_function or isinstance(value, int | float | str))


def _slope(f: Partial, x: Array) -> Array:
    return xp.slope(f, x)[1]


def _rate_shortfall(code: Code, snr: Snr, length: Array, rate: Array, backoff: Array) -> Array:
    return rate - code.rate(snr, length, backoff)


def rate_by_search(backoff_of: Callable, code: Code, snr: Snr, length: Array, backoff: Array) -> Array:
    """The rate at which `backoff_of(code, snr, length, rate)` equals `backoff`.

    It is zero if even a very negative rate has more error, and NaN if no rate has as much.
    """

    def backoff_shortfall(code: Code, snr: Snr, length: Array, goal: Array, unit: Array, t: Array) -> Array:
        return goal - backoff_of(code, snr, length, t * unit)

    # The search counts in about one standard deviation of the rate, and starts at the normal approximation.
    unit = xp.freeze(xp.sqrt((xp.minimum(snr.g, 1) + FAINTEST) / length))
    shortfall = Partial(backoff_shortfall, code, snr, length, backoff, unit)
    start = xp.freeze(snr.capacity / unit - backoff / LN2)
    start = xp.broadcast_to(start, shape_of(start, *code.parameters.values()))
    is_positive = xp.freeze(shortfall)(0 * start + 1e-12) <= 0
    low = xp.where(is_positive, 1e-12, -100 / unit)
    high = xp.where(is_positive, 1e4 / unit, 1e-12)
    root = locate_root(shortfall, Search(start, 1.0, low, high))
    t = as_root_of(shortfall, xp.where(root.converged, root.x, 1), root.converged)
    return xp.where(root.converged, t * unit, xp.where(is_positive, xp.nan, 0))
