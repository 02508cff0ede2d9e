"""The hints that the engine can use, and what it does without them. Throughout, x = ln g."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from fbljax.model.codes.base import Snr
from fbljax.model.parameters import PARAMETERS
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import Terrain
from fbljax.numerics.roots import Search


class Reception(NamedTuple):
    """Roughly how x is distributed: at the mean gain, at its highest, and how narrow its features can be."""

    mean: Array
    top: Array
    width: Array
    depth: Array  # the most that −ln Ψ reaches at any setting


class Lattice(NamedTuple):
    """Settings that are dense enough to interpolate Ψ, at equal steps from `low` to `high`."""

    setting_at: Callable[[Array], Array]
    low: Array | float
    high: Array | float
    step: Array | float
    doubt: float = 1.0  # how many times its usual estimate the error of interpolation can be


class Hints:
    smooth = False  # True if ψ is analytic in x but for `breaks`, and the landmarks hold
    landmarked = False  # True if it is rough, but the landmarks hold, and `rough_edges` resolve it
    lattice_size = 64
    shared_nodes = 80  # about how many a grid takes

    def __init__(self, service: Service) -> None:
        self.service = service

    @property
    def break_count(self) -> int:
        return 0

    @property
    def is_gaussian(self) -> bool:
        """Whether the excess, above any kink, is nearly a Gaussian in sqrt(ln(1 + g)) around `crest`."""
        return False

    @property
    def is_separable(self) -> bool:
        """Whether above any kink ln(excess) is a sum of a few products, of a function of g and a constant."""
        return False

    @property
    def noise(self) -> float:
        """How rough a mean can be as a function of the link's numbers, beyond rounding."""
        return self.service.code.accuracy / 50

    @property
    def choices(self) -> int | None:
        """If the settings are a list, its length. `setting_at` then takes places in it."""
        return None

    def step(self) -> Array | float:
        """The longest step in x with which the trapezoid rule resolves ψ itself."""
        return np.inf

    def rough_edges(self) -> Array:
        """Along a new first axis, the x between which ψ is nearly a polynomial."""
        raise NotImplementedError

    def _survey(self) -> Array:
        service = self.service
        return along(
            np.arange(-50, 30, 0.25), max(map(np.ndim, (service.a, service.length, service.setting)))
        )

    def log_peak(self) -> Array:
        """The largest ln ψ. It is positive where rates are negative."""
        x = self._survey()
        return self.service.a * xp.maximum(0 * x - self.service.send(Snr.from_log(x))[0], 0).max(0)

    def rise(self) -> Array:
        """A bound on how far ln ψ climbs above its value in the deepest fades."""
        return self.log_peak()

    def crest(self, tilt: Array) -> Array:
        """The g at which the excess times (1 + g)^−tilt is largest."""
        return xp.zeros_like(self.service.a)

    def flat_below(self) -> Array:
        """The x below which ψ has no more features."""
        return -xp.log1p(self.service.a / LN2)

    def flat_above_kink(self) -> Array:
        """ln of the distance in g above the only kink within which ψ has no more features."""
        return self.flat_below()

    def settled_above(self, depth: float) -> Array:
        """The x above which the excess is `depth` e-folds below the floor."""
        return xp.full_like(self.service.a, xp.inf)

    def breaks(self) -> list[Array]:
        """The x at which ψ has a kink, or enters and leaves a step. They do not depend on theta."""
        return []

    def focus(self) -> Array | None:
        """The x of the only kink or step."""
        return None

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        """`breaks`, and more, so that a short panel resolves ψ between neighbours up to theta·m = `a`."""
        return []

    def tangent_search(self) -> Search:
        """Where to look for the x at which deficit/g is largest."""
        x = self._survey()
        worth = self.service.deficit(Snr.from_log(x)) * xp.exp(-x)
        return Search(x.ravel()[xp.nan_to_num(worth).argmax(0)], 0.02, x.min(), 1e3)

    def setting_at(self, t: Array) -> Array:
        """The setting at the coordinate in which its best value is sought."""
        range_ = PARAMETERS[str(self.service.kind.parameter)]
        if range_.low == -np.inf:
            return self.service.kind.setting_of(xp.sinh(t / 2))
        return self.service.kind.setting_of(range_.low + 1 / (xp.exp(-t) + 1 / (range_.high - range_.low)))

    def terrain(self, x: Reception) -> Terrain:
        """Where the best `setting_at` lies."""
        return Terrain(xp.full_like(x.mean, -15), xp.full_like(x.mean, 15), 192)

    def lattice(self, x: Reception, clipped: bool, errors_only: bool) -> Lattice:
        """For all the links at once.

        If `clipped`, no negative rate is ever sent. With `errors_only`, only the mean error is interpolated.
        """
        return Lattice(self.setting_at, -15.0, 15.0, 0.15)
