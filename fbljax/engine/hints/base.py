"""The hints that the engine can use, and what it does without them.

Throughout, x = ln g is the logarithm of the received SNR. ψ, its floor, its excess and its deficit are those
of `model/service.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from fbljax.model.codes.base import Snr
from fbljax.model.parameters import PARAMETERS
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import SearchRange
from fbljax.numerics.newton import Search


class SnrSummary(NamedTuple):
    """Roughly how the received SNR is distributed, which bounds where the best setting can lie.

    Attributes:
        mean: the x at the mean gain.
        top: the highest x that matters.
        width: the narrowest feature of the law of x, or zero if it may have steps or atoms.
        depth: about the most that −ln Ψ reaches at any setting.
        deepest: a bound that it never passes at a given eps.
    """

    mean: Array
    top: Array
    width: Array
    depth: Array
    deepest: Array | float = float("inf")


class Lattice(NamedTuple):
    """Settings that are dense enough to interpolate Ψ between them.

    Attributes:
        setting_at: the setting at a coordinate, which runs from `low` to `high` in equal steps.
        doubt: how many times its usual estimate the error of interpolation can be.
    """

    setting_at: Callable[[Array], Array]
    low: Array | float
    high: Array | float
    step: Array | float
    doubt: float = 1.0


class Hints:
    """Knows nothing but the equation. A subclass overrides what it knows of one scheme and code.

    The landmarks are the places on the axis of x that `flat_below`, `settled_above` and `breaks` give.
    """

    smooth = False  # True if ψ is analytic in x except at `breaks`, and the landmarks hold
    landmarked = False  # True if ψ has many small kinks, but the landmarks hold and `rough_edges` resolve it
    lattice_size = 64  # about how many settings a grid's `lattice` has
    shared_nodes = 80  # about how many nodes a grid takes

    def __init__(self, service: Service) -> None:
        self.service = service

    @property
    def break_count(self) -> int:
        """The length of `breaks`."""
        return 0

    @property
    def is_gaussian(self) -> bool:
        """Whether the excess, above any kink, is nearly a Gaussian in sqrt(ln(1 + g)) around `peak_snr`."""
        return False

    @property
    def noise(self) -> float:
        """The relative size of the jumps, beyond rounding, of a mean as the link's numbers move."""
        return self.service.code.accuracy / 50

    @property
    def choices(self) -> int | None:
        """The number of settings if they are a list, whose places `setting_at` then takes; or else None."""
        return None

    def step(self) -> Array | float:
        """The longest step in x with which the trapezoid rule resolves ψ itself."""
        return np.inf

    def rough_edges(self) -> Array:
        """Along a new first axis, the x between which ψ is nearly a polynomial. Only if `landmarked`."""
        raise NotImplementedError

    def _scan(self) -> Array:
        """Values of x that cover any link, along a new first axis."""
        service = self.service
        numbers = (service.a, service.length, service.setting, *service.code.parameters.values())
        return along(np.arange(-50, 30, 0.25), max(map(np.ndim, numbers)))

    def log_peak(self) -> Array:
        """The largest ln ψ at any SNR. It is positive where rates can be negative, and else zero."""
        service = self.service
        if service.clip or not service.kind.may_be_negative(service.code):
            return xp.zeros_like(service.a)
        x = self._scan()
        rate, _ = service.send(Snr.from_log(x))
        return service.a * xp.maximum(0 * x - rate, 0).max(0)

    def rise(self) -> Array:
        """A bound on how far ln ψ climbs above its value in the deepest fades."""
        return self.log_peak()

    def peak_snr(self, tilt: Array) -> Array:
        """The g at which the excess times (1 + g)^−tilt is largest."""
        return xp.zeros_like(self.service.a)

    def flat_below(self) -> Array:
        """The x below which ψ has no more features."""
        return -xp.log1p(self.service.a / LN2)

    def flat_above_kink(self) -> Array:
        """ln of the distance in g above the only kink within which ψ has no more features."""
        return self.flat_below()

    def settled_above(self, depth: float) -> Array:
        """The x above which the excess is `depth` nepers below the floor."""
        return xp.full_like(self.service.a, xp.inf)

    def breaks(self) -> list[Array]:
        """The x at which ψ has a kink, or enters or leaves a step. They do not depend on theta."""
        return []

    def kink_or_step(self) -> Array | None:
        """The x of the only kink or step, or None if there is not just one."""
        return None

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        """`breaks` and more values of x, so that a short Gauss rule resolves ψ between any two neighbours.

        Args:
            law_slope: the largest slope, by x, of the log-density of the fading.
            a: the largest theta·m that is to be served.
        """
        return []

    def tangent_search(self) -> Search:
        """Where to look for the x at which deficit/g is largest: the least SNR that optimal power sends."""
        x = self._scan()
        deficit_per_snr = self.service.deficit(Snr.from_log(x)) * xp.exp(-x)
        return Search(x.ravel()[xp.nan_to_num(deficit_per_snr).argmax(0)], 0.02, x.min(), 1e3)

    def setting_at(self, t: Array) -> Array:
        """The setting at t, the coordinate in which its best value is sought."""
        scheme = self.service.kind
        parameter = PARAMETERS[str(scheme.parameter)]
        if parameter.low == -np.inf:
            return scheme.setting_of(xp.sinh(t / 2))
        return scheme.setting_of(parameter.low + 1 / (xp.exp(-t) + 1 / (parameter.high - parameter.low)))

    def search_range(self, x: SnrSummary) -> SearchRange:
        """The range of t in which the best `setting_at` lies, and how finely to scan it."""
        return SearchRange(xp.full_like(x.mean, -15), xp.full_like(x.mean, 15), 192)

    def lattice(self, x: SnrSummary, clipped: bool, errors_only: bool) -> Lattice:
        """One lattice of settings for all the links of a grid.

        Args:
            clipped: whether no negative rate is ever sent.
            errors_only: whether the mean error is interpolated, and not Ψ.
        """
        return Lattice(self.setting_at, -15.0, 15.0, 0.15)
