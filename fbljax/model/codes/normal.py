"""The normal approximation."""

from dataclasses import replace
from typing import Any, ClassVar, Self

from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.base import SUREST, Code, Snr, imbalance
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.roots import as_root_of
from fbljax.numerics.special import log_expm1
from fbljax.numerics.trees import pytree, static


def _imbalance(room: Array, decay: Array, log_rate: Array) -> tuple[Array, Array]:
    """Rates are in deviations here, so the backoff is `room` less the rate. The slope is by `log_rate`."""
    rate = xp.exp(log_rate)
    excess, slope = imbalance(room - rate, decay * rate, 1 / rate, 1 / (rate * rate))
    return excess, slope * rate


def _best_rate(room: Array, decay: Array) -> Array:
    """In deviations. Newton's method starts from the root of backoff²/2 = decay·rate + a logarithm."""
    s, b = xp.freeze((room, decay))
    square = 2 * (b * s + xp.log1p(0.4 * s / (1 + b * s)))
    backoff = square / (b + xp.sqrt(b * b + square) + 1e-30)
    start = xp.log(xp.maximum(s - backoff, 0) + 0.75 * xp.log1p(b + 1e-3) / (b + 1e-3))

    def step(_: int, x: Array) -> Array:
        excess, slope = _imbalance(s, b, x)
        return x - excess / slope

    x = xp.repeat_loop(5, step, start)
    return xp.exp(as_root_of(Partial(lambda *xs: _imbalance(*xs)[0], room, decay), x, x == x))


@pytree
class Normal(Code):
    """The normal approximation: r = log2(1+g) − sqrt(V/length)·Q⁻¹(eps)·log2(e), with V = g(2+g)/(1+g)².

    A real code needs more SNR than that, so g is the received SNR less `gap_db` decibels. The gap broadcasts
    and has a gradient. Nothing is sent or decoded at g = 0.

    >>> import fbljax as fbl
    >>> print(f"{fbl.coding_rate(m=100, snr_db=1.5, eps=1e-3, code=fbl.Normal(gap_db=1.5)):.4f}")
    0.6139
    """

    gap_db: Any = None
    log_term: bool = static(False)

    may_be_negative: ClassVar[bool] = True
    needs_float64: ClassVar[bool] = False

    def __str__(self) -> str:
        return "normal" if self.gap_db is None else f"Normal(gap_db={self.gap_db})"

    @property
    def is_step(self) -> bool:  # type: ignore[override]
        return not self.log_term

    @property
    def parameters(self) -> dict[str, Any]:
        return {} if self.gap_db is None else {"gap_db": self.gap_db}

    def with_parameters(self, values: dict[str, Any]) -> Self:
        return replace(self, gap_db=values.get("gap_db"))

    def _less_gap(self, snr: Snr) -> Snr:
        if self.gap_db is None:
            return snr
        g = snr.g * xp.exp(self.gap_db * -NEPERS_PER_DB)
        return Snr(g, xp.log1p(g) + (snr.nats - xp.log1p(snr.g)))  # nats go on where g is held

    def bonus(self, length: Array) -> Array:
        return xp.log(2 * length) / (2 * LN2 * length) if self.log_term else 0 * length

    def _centre(self, snr: Snr, length: Array) -> Array:
        return snr.capacity + self.bonus(length) * (snr.g > 0) if self.log_term else snr.capacity

    def root_dispersion(self, snr: Snr) -> Array:
        t = snr.g / (1 + snr.g)
        # V is held just above zero, where its derivatives would overflow.
        return xp.sqrt(xp.maximum(t * (2 - t), by_precision(t, 1e-60, 1e-16))) * (snr.g > 0)

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        snr = self._less_gap(snr)
        return self.root_dispersion(snr) * xp.once(backoff / (-LN2 * xp.sqrt(length))) + self._centre(
            snr, length
        )

    def rate_slope(self, snr: Snr, length: Array, backoff: Array) -> Array:
        snr = self._less_gap(snr)
        inverse = 1 / (1 + snr.g)
        loss = xp.sqrt(snr.g / (2 + snr.g)) * inverse * (backoff / xp.sqrt(length))
        return (snr.g - loss) * inverse * (1 / LN2)

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        snr = self._less_gap(snr)
        backoff = (
            (self._centre(snr, length) - rate)
            * (LN2 * xp.sqrt(length))
            / (self.root_dispersion(snr) + (snr.g == 0))
        )
        return xp.clip(xp.where(snr.g > 0, backoff, -xp.inf), -SUREST, SUREST)

    def best(self, snr: Snr, length: Array, decay: Array) -> tuple[Array, Array]:
        snr = self._less_gap(snr)
        deviation = self.root_dispersion(snr) / (LN2 * xp.sqrt(length))
        room = xp.minimum(self._centre(snr, length) / (deviation + (snr.g == 0)), SUREST)
        rate = _best_rate(room, decay * deviation)
        return xp.where(room < SUREST, rate * deviation, self._centre(snr, length)), room - rate


def log_snr_for(rate: Array, length: Array, backoff: Array) -> Array:
    """The ln g at which the plain approximation has this positive rate and this backoff, to five digits."""
    k, nats = backoff / xp.sqrt(2 * length), rate * LN2

    def step(_: int, root: Array) -> Array:
        half = k * xp.sqrt(xp.exprel(-2 * root * root))
        return (root + 2 * (half + xp.sqrt(half * half + nats))) / 3

    return log_expm1(xp.repeat_loop(12, step, xp.sqrt(nats) + 0 * k) ** 2)
