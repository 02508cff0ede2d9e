"""Hints for the built-in schemes under the normal approximation."""

import itertools

from jax import Array
from jax.tree_util import Partial

from fbljax.engine.hints.base import Hints, Lattice, Reception
from fbljax.model.codes.base import Snr
from fbljax.model.codes.normal import Normal
from fbljax.model.schemes import Adaptive, FixedRate, Ideal, VariableRate
from fbljax.model.service import Service
from fbljax.numerics.arrays import by_precision, shape_of, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import Terrain
from fbljax.numerics.roots import Search, as_root_of, find_root
from fbljax.numerics.special import log_expm1, log_q

_LOWEST = -80.0  # stands in for "no such point" among landmarks on the axis of ln g


class Smooth(Hints):
    smooth = True

    @property
    def code(self) -> Normal:
        """The approximation that the landmarks come from."""
        code = self.service.code
        return code if type(code) is Normal else Normal()

    @property
    def bonus(self) -> Array:
        return self.code.bonus(self.service.length)

    @property
    def is_separable(self) -> bool:
        return self.service.codewords is None and self.service.kind.holds == "error"

    def log_peak(self) -> Array:
        return xp.zeros_like(self.service.a)

    def rise(self) -> Array:
        return self.log_peak() + self.service.a * xp.maximum(self.bonus, 0)

    def _beyond(self, rate: Array, backoff: Array | float) -> Array:
        """About the x that carries `rate`: above it for a positive backoff, below it for a negative one.

        Solves the rate equation with V replaced by its upper bound min(2·ln(1+g), 1).
        """
        k, nats = backoff / xp.sqrt(self.service.length), xp.abs(rate - self.bonus) * LN2
        root = xp.sqrt(k * k / 2 + nats)
        weak = xp.where(k > 0, root + k / 2**0.5, nats / (root - k / 2**0.5 + 1e-30)) ** 2
        nats = xp.where(k > 0, xp.minimum(weak, nats + k), xp.maximum(weak, nats + k))
        return xp.maximum(log_expm1(nats), _LOWEST)


class _Ideal(Smooth):
    is_gaussian = True


def _rate(service: Service, sign: float, x: Array) -> Array:
    return sign * service.code.rate(Snr.from_log(x), service.length, service.setting)


def _widening(t: Array) -> Array:
    """Steps in the backoff q that shrink as 1/q, as the features of Q(q) do."""
    return t / xp.sqrt(xp.sqrt(1 + t * t / 41))


def _graded(t: Array) -> Array:
    """`_widening`, but geometric towards q = 0, where the kink vanishes; then a few steps below it."""
    return _widening(Snr.from_log(t).nats) - 1.2 * xp.maximum(-3.4 - t, 0)


class AtError(Smooth):
    @property
    def break_count(self) -> int:
        return self.service.clip * (1 + self.code.log_term)

    @property
    def is_gaussian(self) -> bool:
        return self.break_count < 2

    def _worst_snr(self, backoff: Array) -> Array:
        """The g at which the rate is lowest: there (1+g)²·((1+g)² − 1) = backoff²/length."""
        k = xp.maximum(backoff, 0) ** 2 / self.service.length
        w = 2 * k / (1 + xp.sqrt(1 + 4 * k))
        return w / (1 + xp.sqrt(1 + w))

    def _worst(self) -> Array:
        return xp.maximum(xp.log(self._worst_snr(self.service.setting)), _LOWEST)

    def log_peak(self) -> Array:
        if self.service.clip:
            return super().log_peak()
        return self.service.a * xp.maximum(_rate(self.service, -1.0, self._worst()), 0)

    def crest(self, tilt: Array) -> Array:
        return self._worst_snr(self.service.setting * self.service.a / (self.service.a + tilt * LN2))

    def _flat(self, backoff: Array) -> Array:
        # ln ψ starts as ±sqrt(2·g/length)·a·backoff/ln 2. A square root is gentle, so it counts less.
        beta = self.service.a / LN2
        return -xp.log1p(beta + 0.3 * (beta * backoff) ** 2 / self.service.length)

    def flat_below(self) -> Array:
        flat = self._flat(self.service.setting)
        return xp.maximum(flat, self._worst()) if self.break_count == 1 else flat

    def flat_above_kink(self) -> Array:
        return self._flat(xp.minimum(self.service.setting, 0))

    def settled_above(self, depth: float) -> Array:
        service = self.service
        drop = depth - log_q(service.setting) + xp.log(service.m / service.length)
        rate = xp.minimum(drop / service.decay + xp.abs(self.bonus), 1e3)
        return self._beyond(rate + self.bonus, xp.maximum(service.setting, 0))

    def _only_zero(self) -> Array:
        """With y = ln(1 + g) the rate is zero where y = k²·(1 − e^(−2y))/y, which Newton solves at once."""
        square = xp.maximum(self.service.setting, 0) ** 2 / self.service.length + 1e-35

        def step(_: int, y: Array) -> Array:
            ratio = 2 * xp.exprel(-2 * y)
            return y - (y - square * ratio) / (1 + square * (ratio - 2 * xp.exp(-2 * y)) / y)

        return xp.maximum(log_expm1(xp.repeat_loop(5, step, 2 * square / xp.sqrt(1 + 4 * square))), _LOWEST)

    def breaks(self) -> list[Array]:
        """With `clip`, the zeros of the rate. The log term lifts it above zero again at the lowest g."""
        if not self.break_count:
            return []
        frozen = AtError(xp.freeze(self.service))
        if self.break_count == 1:
            zero = frozen._only_zero()
            return [as_root_of(Partial(_rate, self.service, 1.0), zero, zero > _LOWEST + 1)]
        worst, start = (
            frozen._worst(),
            frozen._beyond(xp.minimum(0, frozen.bonus), xp.maximum(frozen.service.setting, 0)),
        )
        searches = {1.0: Search(start, 0.25, worst, 1e3), -1.0: Search(worst, 2.0, _LOWEST, worst)}
        return [find_root(Partial(_rate, self.service, sign), search).x for sign, search in searches.items()]

    def focus(self) -> Array | None:
        return self._only_zero() if self.break_count == 1 else None

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        # Beside a kink ψ falls exponentially, and the faster the larger theta: grade the panels towards it.
        edges = []
        for kink, side in itertools.product(self.breaks(), (1, -1)[: self.break_count]):
            slope = xp.abs(xp.slope(Partial(_rate, xp.freeze(self.service), 1.0), xp.freeze(kink))[1]) * a
            widths = [10 * 4**n / (slope + 1e-9) for n in range(10)]
            edges += [kink, *(kink + side * xp.where(width < 2, width, 0) for width in widths)]
        return edges

    def tangent_search(self) -> Search:
        # For eps >= 1/2 the rate is always positive, and any power is worth sending.
        service, low = (
            self.service,
            xp.maximum(self._worst() + 0.5, by_precision(self.service.m, -50.0, -25.0)),
        )
        backoff, beta = xp.maximum(service.setting, 0), 1 + service.decay / LN2
        nats = 1 / ((beta * xp.sqrt(service.length) / (1.4 * backoff + 1e-40)) ** (2 / 3) + beta / 6)
        return Search(self._beyond(nats / LN2, backoff), 0.3, low, 1e3)

    def setting_at(self, t: Array) -> Array:
        return 4 * xp.sinh(t / 4)

    def terrain(self, x: Reception) -> Terrain:
        # A smaller eps gains nothing once it is far below any Ψ, or leaves no rate. None above 0.8 is best.
        nats = Snr.from_log(x.mean + 3).nats + 1
        most = xp.sqrt(2 * self.service.a * (nats / LN2 + xp.abs(self.bonus)))
        most = most if self.code.log_term else xp.minimum(most, xp.sqrt(self.service.length) * nats)
        return Terrain(xp.full_like(x.mean, -1.5), 4 * xp.arcsinh((7 + most) / 4), 32)

    def lattice(self, x: Reception, clipped: bool, errors_only: bool) -> Lattice:
        a, m, capacity = self.service.a, self.service.m, Snr.from_log(x.mean).capacity
        square = 2 * (x.depth + xp.log1p(capacity * xp.sqrt(m) / (1 + a * capacity))).max() + 2
        square = xp.minimum(square, 160)
        top = square * xp.sqrt(1 / 82 + xp.sqrt(1 / 82**2 + 1 / square**2))
        if clipped:
            return Lattice(
                _graded, -4.4, top + 2, 0.22, 50 if self.break_count > 1 else 1
            )  # two kinks merge at some q
        step = 0.25 / xp.sqrt(
            1 + 2.2 * xp.minimum(self.service.theta.max(), 2)
        )  # negative rates add exp(theta·q²)
        return Lattice(_widening, -0.3 - 8.5 * step, top + 8.5 * step, step)


class AtRate(Smooth):
    """Its best rate is sought as the x whose capacity it is."""

    lattice_size = 256
    break_count = 2

    def flat_below(self) -> Array:
        return self.breaks()[0]

    def breaks(self) -> list[Array]:
        frozen = AtRate(xp.freeze(self.service))
        return [frozen._beyond(frozen.service.setting, backoff) for backoff in (-8.0, 8.0)]

    def focus(self) -> Array:
        return self._beyond(self.service.setting, 0.0)

    def panel_edges(self, law_slope: Array, a: Array) -> list[Array]:
        # A steep law pulls the integrand's peak up the step, by its slope times the step's width.
        frozen, rate = AtRate(xp.freeze(self.service)), xp.freeze(self.service.setting)
        inner = {backoff: frozen._beyond(rate, backoff) for backoff in (-8.0, -3.5, 0.0, 3.5)}
        reach = 8 + xp.maximum(law_slope - 4, 0) * (inner[3.5] - inner[0.0]) / 3.5
        return [*inner.values(), *(frozen._beyond(rate, xp.minimum(q, reach)) for q in (8, 13, 19, 26, 38))]

    def tangent_search(self) -> Search:
        return Search(
            xp.broadcast_to(self.focus(), shape_of(self.focus(), self.service.theta)), 0.1, _LOWEST, 1e3
        )

    def setting_at(self, t: Array) -> Array:
        return Snr.from_log(t).capacity

    def _guess(self, x: Reception) -> Array:
        capacity = Snr.from_log(x.mean).capacity
        return log_expm1(LN2 / (1.3 / capacity + self.service.a / (3 + capacity)))

    def terrain(self, x: Reception) -> Terrain:
        def ceiling(start: Array, end: Array, value: Array) -> Array:
            """A higher rate has more errors, so R_E grows at most in proportion to it."""
            step = xp.sqrt((1 + 2 * xp.exp(-end)) / self.service.length)  # the width of the error's step
            wide = end - start > xp.maximum(step, x.width)
            return xp.where(wide, value * self.setting_at(end) / self.setting_at(start), -xp.inf)

        return Terrain(xp.minimum(self._guess(x) - 7, -9), xp.maximum(x.top, 1) + 1, 40, ceiling)

    def lattice(self, x: Reception, clipped: bool, errors_only: bool) -> Lattice:
        top = xp.maximum(x.top, log_expm1(2 / xp.sqrt(self.service.length)) - 1.5)
        step = 1 / (5.5 + xp.minimum(x.depth.max(), 30))  # the floor is exp(−depth·eᵗ)
        step = xp.clip(0.19 * x.width.min(), 1 / 36, 0.15) if errors_only else step
        return Lattice(
            self.setting_at, self._guess(x).min() - 1.5 - 8.5 * step, top.max() - 1 + 8.5 * step, step
        )


class AtBest(Smooth):
    shared_nodes = 100

    def step(self) -> float:
        return 0.25  # by trial

    def flat_below(self) -> Array:
        beta, length = self.service.a / LN2, self.service.length
        return -xp.log1p(beta + 0.3 * beta * beta / length + 0.5 * length)


KNOWN: dict[tuple[type, type], type[Hints]] = {
    (Ideal, Normal): _Ideal,
    (VariableRate, Normal): AtError,
    (FixedRate, Normal): AtRate,
    (Adaptive, Normal): AtBest,
}
