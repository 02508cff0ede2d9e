"""Hints for the built-in schemes under the normal approximation. Throughout, x = ln g."""

import itertools

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.hints.base import Hints, Lattice, SnrSummary
from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.model.schemes import Adaptive, FixedRate, Ideal, VariableRate
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, shape_of, xp
from fbljax.numerics.derivatives import as_root_of
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import SearchRange
from fbljax.numerics.newton import Search
from fbljax.numerics.roots import find_root
from fbljax.numerics.special import log_expm1, log_q

_LOWEST = -80.0  # the x that stands in for "no such point" among the landmarks


class Smooth(Hints):
    """What all the schemes have in common."""

    smooth = True

    @property
    def code(self) -> Normal:
        """The approximation that the landmarks come from. The bounds borrow those of the plain one."""
        code = self.service.code
        return code if type(code) is Normal else Normal()

    @property
    def bonus(self) -> Array:
        """The third-order term, in bits per channel use."""
        return self.code.bonus(self.service.length)

    def log_peak(self) -> Array:
        return xp.zeros_like(self.service.a)

    def rise(self) -> Array:
        return self.log_peak() + self.service.a * xp.maximum(self.bonus, 0)

    def _log_snr_beyond(self, rate: Array, backoff: Array | float) -> Array:
        """About the x that carries `rate`: above it for a positive backoff, and below it for a negative one.

        It solves the rate equation with the dispersion replaced by its upper bound min(2·ln(1+g), 1).
        """
        penalty = backoff / xp.sqrt(self.service.length)
        nats = xp.abs(rate - self.bonus) * LN2
        root = xp.sqrt(penalty * penalty / 2 + nats)
        at_low_snr = (
            xp.where(penalty > 0, root + penalty / 2**0.5, nats / (root - penalty / 2**0.5 + 1e-30)) ** 2
        )
        at_high_snr = nats + penalty
        capacity = xp.where(
            penalty > 0, xp.minimum(at_low_snr, at_high_snr), xp.maximum(at_low_snr, at_high_snr)
        )
        return xp.maximum(log_expm1(capacity), _LOWEST)


class _Ideal(Smooth):
    is_gaussian = True


def _signed_rate(service: Service, sign: float, x: Array) -> Array:
    """The unclipped rate at x, times `sign`."""
    return sign * service.code.rate(Snr.from_log(x), service.length, service.setting)


def _lattice_backoff(t: Array) -> Array:
    """The backoff q at a lattice's coordinate. Its steps shrink as 1/q, as the features of Q(q) do."""
    return t / xp.sqrt(xp.sqrt(1 + t * t / 41))


def _lattice_coordinate(square: Array) -> Array:
    """The inverse of `_lattice_backoff`, from the square of a backoff, up to the largest on a grid."""
    square = xp.minimum(square, 160)
    return square * xp.sqrt(1 / 82 + xp.sqrt(1 / 82**2 + 1 / square**2))


def _clipped_lattice_backoff(t: Array) -> Array:
    """`_lattice_backoff`, but geometric towards q = 0, where the kink vanishes; then a few steps below."""
    return _lattice_backoff(Snr.from_log(t).nats) - 1.2 * xp.maximum(-3.4 - t, 0)


class AtError(Smooth):
    """A variable rate at a fixed error. The rate is negative in deep fades, and `clip` makes a kink there."""

    @property
    def break_count(self) -> int:
        return self.service.clip * (1 + self.code.log_term)

    @property
    def is_gaussian(self) -> bool:
        return self.break_count < 2

    def _snr_of_least_rate(self, backoff: Array) -> Array:
        """The g at which the rate is lowest: there (1+g)²·((1+g)² − 1) = backoff²/length."""
        square = xp.maximum(backoff, 0) ** 2 / self.service.length
        growth = 2 * square / (1 + xp.sqrt(1 + 4 * square))  # (1+g)² − 1
        return growth / (1 + xp.sqrt(1 + growth))

    def _log_snr_of_least_rate(self) -> Array:
        return xp.maximum(xp.log(self._snr_of_least_rate(self.service.setting)), _LOWEST)

    def log_peak(self) -> Array:
        if self.service.clip:
            return super().log_peak()
        return self.service.a * xp.maximum(_signed_rate(self.service, -1.0, self._log_snr_of_least_rate()), 0)

    def peak_snr(self, tilt: Array) -> Array:
        return self._snr_of_least_rate(self.service.setting * self.service.a / (self.service.a + tilt * LN2))

    def _flat_below_at(self, backoff: Array) -> Array:
        # ln ψ starts as ±sqrt(2·g/length)·a·backoff/ln 2. A square root is a mild feature, and counts less.
        beta = self.service.a / LN2
        return -xp.log1p(beta + 0.3 * (beta * backoff) ** 2 / self.service.length)

    def flat_below(self) -> Array:
        flat = self._flat_below_at(self.service.setting)
        return xp.maximum(flat, self._log_snr_of_least_rate()) if self.break_count == 1 else flat

    def flat_above_kink(self) -> Array:
        return self._flat_below_at(xp.minimum(self.service.setting, 0))

    def settled_above(self, depth: float) -> Array:
        service = self.service
        drop = depth - log_q(service.setting) + xp.log(service.m / service.length)
        rate = xp.minimum(drop / service.decay + xp.abs(self.bonus), 1e3)
        return self._log_snr_beyond(rate + self.bonus, xp.maximum(service.setting, 0))

    def _log_snr_of_zero_rate(self) -> Array:
        """Without the log term. With y = ln(1 + g), it is where y = (backoff²/length)·(1 − exp(−2y))/y."""
        square = xp.maximum(self.service.setting, 0) ** 2 / self.service.length + 1e-35

        def newton_step(_: int, y: Array) -> Array:
            ratio = 2 * xp.exprel(-2 * y)
            return y - (y - square * ratio) / (1 + square * (ratio - 2 * xp.exp(-2 * y)) / y)

        guess = 2 * square / xp.sqrt(1 + 4 * square)
        return xp.maximum(log_expm1(xp.repeat_loop(5, newton_step, guess)), _LOWEST)

    def breaks(self) -> list[Array]:
        """With `clip`, the zeros of the rate. The log term lifts it above zero again at the lowest g."""
        if not self.break_count:
            return []
        frozen = AtError(xp.freeze(self.service))
        rate = Partial(_signed_rate, self.service, 1.0)
        if self.break_count == 1:
            zero = frozen._log_snr_of_zero_rate()
            return [as_root_of(rate, zero, zero > _LOWEST + 1)]
        least = frozen._log_snr_of_least_rate()
        guess = frozen._log_snr_beyond(xp.minimum(0, frozen.bonus), xp.maximum(frozen.service.setting, 0))
        upper = find_root(rate, Search(guess, 0.25, least, 1e3))
        lower = find_root(Partial(_signed_rate, self.service, -1.0), Search(least, 2.0, _LOWEST, least))
        return [upper.x, lower.x]

    def kink_or_step(self) -> Array | None:
        return self._log_snr_of_zero_rate() if self.break_count == 1 else None

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        # Beside a kink ψ falls exponentially, and the faster the larger theta: grade the panels towards it.
        rate = Partial(_signed_rate, xp.freeze(self.service), 1.0)
        edges = []
        for kink, side in itertools.product(self.breaks(), (1, -1)[: self.break_count]):
            slope = xp.abs(xp.slope(rate, xp.freeze(kink))[1]) * a
            widths = [10 * 4**n / (slope + 1e-9) for n in range(10)]
            edges += [kink, *(kink + side * xp.where(width < 2, width, 0) for width in widths)]
        return edges

    def tangent_search(self) -> Search:
        # For eps >= 1/2 the rate is always positive, and any power is worth sending.
        service = self.service
        low = xp.maximum(self._log_snr_of_least_rate() + 0.5, by_precision(service.m, -50.0, -25.0))
        backoff = xp.maximum(service.setting, 0)
        beta = 1 + service.decay / LN2
        nats = 1 / ((beta * xp.sqrt(service.length) / (1.4 * backoff + 1e-40)) ** (2 / 3) + beta / 6)
        return Search(self._log_snr_beyond(nats / LN2, backoff), 0.3, low, 1e3)

    def setting_at(self, t: Array) -> Array:
        return 4 * xp.sinh(t / 4)

    def search_range(self, x: SnrSummary) -> SearchRange:
        # A smaller eps gains nothing once it is far below any Ψ, or leaves no rate. None above 0.8 is best.
        nats = Snr.from_log(x.mean + 3).nats + 1
        a = self.service.a
        most = xp.sqrt(2 * (xp.minimum(a * nats / LN2, x.deepest) + a * xp.abs(self.bonus)))
        if not self.code.log_term:
            most = xp.minimum(most, xp.sqrt(self.service.length) * nats)
        return SearchRange(xp.full_like(x.mean, -1.5), 4 * xp.arcsinh((7 + most) / 4), 32)

    def lattice(self, x: SnrSummary, clipped: bool, errors_only: bool) -> Lattice:
        service = self.service
        capacity = Snr.from_log(x.mean).capacity
        margin = xp.log1p(capacity * xp.sqrt(service.m) / (1 + service.a * capacity))
        square = 2 * (x.depth + margin) + 2  # of the largest backoff that can be best
        if clipped:
            doubt = 50 if self.break_count > 1 else 1  # two kinks merge at some backoff
            return Lattice(_clipped_lattice_backoff, -4.4, _lattice_coordinate(square.max()) + 2, 0.22, doubt)
        # Negative rates add a factor exp(theta·backoff²) to Ψ. That lowers the best backoff, and needs finer
        # steps, so each theta has the lattice at a scale of its own.
        theta = xp.minimum(service.theta, 2)
        scale = xp.once(1 / xp.sqrt(1 + 2.2 * theta))
        top = (_lattice_coordinate(square / (1 + theta / LN2)) / scale).max()
        room = 8.5 * 0.25
        return Lattice(lambda t: _lattice_backoff(t * scale), -0.3 / scale.min() - room, top + room, 0.25)


class AtRate(Smooth):
    """A fixed rate, whose error is a step in x. The best rate is sought as the x whose capacity it is."""

    lattice_size = 256
    break_count = 2

    def _log_snr_at(self, backoff: Array | float) -> Array:
        """About the x at which the error is Q(backoff). It has no derivatives."""
        frozen = AtRate(xp.freeze(self.service))
        return frozen._log_snr_beyond(frozen.service.setting, backoff)

    def flat_below(self) -> Array:
        return self.breaks()[0]

    def breaks(self) -> list[Array]:
        return [self._log_snr_at(backoff) for backoff in (-8.0, 8.0)]

    def kink_or_step(self) -> Array:
        return self._log_snr_beyond(self.service.setting, 0.0)

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        # A steep law pulls the integrand's peak up the step, by its slope times the step's width.
        inner = {backoff: self._log_snr_at(backoff) for backoff in (-8.0, -3.5, 0.0, 3.5)}
        most = 8 + xp.maximum(law_slope - 4, 0) * (inner[3.5] - inner[0.0]) / 3.5
        outer = [self._log_snr_at(xp.minimum(backoff, most)) for backoff in (8, 13, 19, 26, 38)]
        return [*inner.values(), *outer]

    def tangent_search(self) -> Search:
        step = self.kink_or_step()
        return Search(xp.broadcast_to(step, shape_of(step, self.service.theta)), 0.1, _LOWEST, 1e3)

    def setting_at(self, t: Array) -> Array:
        return Snr.from_log(t).capacity

    def _guess(self, x: SnrSummary) -> Array:
        """An initial guess at the coordinate of the best rate."""
        capacity = Snr.from_log(x.mean).capacity
        return log_expm1(LN2 / (1.3 / capacity + self.service.a / (3 + capacity)))

    def search_range(self, x: SnrSummary) -> SearchRange:
        def ceiling(start: Array, end: Array, value: Array) -> Array:
            """A higher rate has more errors, so R_E grows at most in proportion to it."""
            step_width = xp.sqrt((1 + 2 * xp.exp(-end)) / self.service.length)
            may_hide_hill = end - start > xp.maximum(step_width, x.width)
            return xp.where(may_hide_hill, value * self.setting_at(end) / self.setting_at(start), -xp.inf)

        return SearchRange(xp.minimum(self._guess(x) - 7, -9), xp.maximum(x.top, 1) + 1, 40, ceiling)

    def lattice(self, x: SnrSummary, clipped: bool, errors_only: bool) -> Lattice:
        top = xp.maximum(x.top, log_expm1(2 / xp.sqrt(self.service.length)) - 1.5)
        if errors_only:
            step = xp.clip(0.19 * x.width.min(), 1 / 36, 0.15)
        else:
            step = 1 / (5.5 + xp.minimum(x.depth.max(), 30))  # the floor is exp(−depth·eᵗ)
        low = self._guess(x).min() - 1.5 - 8.5 * step
        return Lattice(self.setting_at, low, top.max() - 1 + 8.5 * step, step)


class AtBest(Smooth):
    """The adaptive rate, which is positive and smooth at every SNR."""

    shared_nodes = 100

    def step(self) -> float:
        return 0.25  # by trial

    def flat_below(self) -> Array:
        beta = self.service.a / LN2
        length = self.service.length
        return -xp.log1p(beta + 0.3 * beta * beta / length + 0.5 * length)


KNOWN: dict[tuple[type, type], type[Hints]] = {
    (Ideal, Normal): _Ideal,
    (VariableRate, Normal): AtError,
    (FixedRate, Normal): AtRate,
    (Adaptive, Normal): AtBest,
}
