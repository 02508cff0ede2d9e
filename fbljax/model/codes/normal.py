"""The normal approximation to the best rate at a finite blocklength."""

from typing import Any, ClassVar

from jax import Array
from jax.tree_util import Partial

from fbljax.model.codes.base import MOST_BACKOFF, Code, Follow, Snr
from fbljax.model.codes.choice import imbalance
from fbljax.model.fading.base import NEPERS_PER_DB
from fbljax.numerics.arrays import by_precision, xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.special import log_expm1
from fbljax.numerics.trees import pytree, static

_TERMS = ("root_dispersion", "bonus")


def _imbalance(capacity: Array, decay: Array, log_rate: Array) -> tuple[Array, Array]:
    """`imbalance`, and its derivative by `log_rate`.

    Rates are counted in standard deviations here, so the backoff is the `capacity` less the rate.
    """
    rate = xp.exp(log_rate)
    condition, slope = imbalance(capacity - rate, decay * rate, 1 / rate, 1 / (rate * rate))
    return condition, slope * rate


def _condition(capacity: Array, decay: Array, log_rate: Array) -> Array:
    return _imbalance(capacity, decay, log_rate)[0]


def guess_best_rate(capacity: Array, decay: Array) -> Array:
    """An initial guess at the best rate: the root of backoff²/2 = decay·rate + a logarithmic term.

    The rate and the `capacity` are in standard deviations of the rate, and `decay` is for each of those.
    """
    square = 2 * (decay * capacity + xp.log1p(0.4 * capacity / (1 + decay * capacity)))
    backoff = square / (decay + xp.sqrt(decay * decay + square) + 1e-30)
    return xp.maximum(capacity - backoff, 0) + 0.75 * xp.log1p(decay + 1e-3) / (decay + 1e-3)


def _best_log_rate(capacity: Array, decay: Array) -> Array:
    """ln of the best rate in standard deviations, by Newton's method."""

    def newton_step(_: int, log_rate: Array) -> Array:
        condition, slope = _imbalance(capacity, decay, log_rate)
        return log_rate - condition / slope

    return xp.repeat_loop(5, newton_step, xp.log(guess_best_rate(capacity, decay)))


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

    needs_float64: ClassVar[bool] = False
    equation = (*Code.equation, *_TERMS)
    derived_from = Code.derived_from | {
        name: (*Code.derived_from[name], *_TERMS) for name in ("rate_slope", "error_is_step")
    }

    def __str__(self) -> str:
        return self.family if self.family == "normal" and not self.parameters else Code.__repr__(self)

    @property
    def family(self) -> str:
        return "normal" if type(self) is Normal else super().family

    @property
    def error_is_step(self) -> bool:  # type: ignore[override]
        return not self.log_term

    @property
    def log_gap(self) -> Array | None:
        """The gap in nepers, by which the code moves along the axis of ln g; None if it has none."""
        return None if self.gap_db is None else self.gap_db * NEPERS_PER_DB

    def _less_gap(self, snr: Snr) -> Snr:
        if self.log_gap is None:
            return snr
        g = snr.g * xp.exp(-self.log_gap)
        return Snr(g, xp.log1p(g) + (snr.nats - xp.log1p(snr.g)))  # the nats go on where g is held

    def bonus(self, length: Array) -> Array:
        """The third-order term log2(2·length)/(2·length) in bits per channel use; zero without `log_term`."""
        return xp.log(2 * length) / (2 * LN2 * length) if self.log_term else 0 * length

    def _rate_at_half(self, snr: Snr, length: Array) -> Array:
        """The rate whose error is 1/2: the capacity, and any third-order term."""
        if not self.log_term and type(self).bonus is Normal.bonus:
            return snr.capacity
        return snr.capacity + self.bonus(length) * (snr.g > 0)

    def root_dispersion(self, snr: Snr) -> Array:
        """The square root of the channel dispersion V, in nats."""
        t = snr.g / (1 + snr.g)
        # V is held just above zero, where its derivatives would overflow.
        return xp.sqrt(xp.maximum(t * (2 - t), by_precision(t, 1e-60, 1e-16))) * (snr.g > 0)

    def rate(self, snr: Snr, length: Array, backoff: Array) -> Array:
        snr = self._less_gap(snr)
        penalty = xp.once(backoff / (-LN2 * xp.sqrt(length)))
        return self.root_dispersion(snr) * penalty + self._rate_at_half(snr, length)

    def rate_slope(self, snr: Snr, length: Array, backoff: Array) -> Array:
        snr = self._less_gap(snr)
        inverse = 1 / (1 + snr.g)
        loss = xp.sqrt(snr.g / (2 + snr.g)) * inverse * (backoff / xp.sqrt(length))
        return (snr.g - loss) * inverse * (1 / LN2)

    def backoff(self, snr: Snr, length: Array, rate: Array) -> Array:
        snr = self._less_gap(snr)
        margin = (self._rate_at_half(snr, length) - rate) * (LN2 * xp.sqrt(length))
        backoff = margin / (self.root_dispersion(snr) + (snr.g == 0))
        return xp.clip(xp.where(snr.g > 0, backoff, -xp.inf), -MOST_BACKOFF, MOST_BACKOFF)

    def _best(self, snr: Snr, length: Array, decay: Array, follow: Follow) -> tuple[Array, Array]:
        """In standard deviations of the rate, where the choice depends on two numbers alone."""
        snr = self._less_gap(snr)
        deviation = self.root_dispersion(snr) / (LN2 * xp.sqrt(length))
        rate_at_half = self._rate_at_half(snr, length)
        capacity = xp.minimum(rate_at_half / (deviation + (snr.g == 0)), MOST_BACKOFF)
        scaled_decay = decay * deviation
        log_rate = _best_log_rate(*xp.freeze((capacity, scaled_decay)))
        rate = xp.exp(follow(Partial(_condition, capacity, scaled_decay), log_rate, ~xp.isnan(log_rate)))
        return xp.where(capacity < MOST_BACKOFF, rate * deviation, rate_at_half), capacity - rate


def log_snr_for(rate: Array, length: Array, backoff: Array) -> Array:
    """The ln g at which the plain approximation has this positive rate and this backoff, to five digits."""
    scaled_backoff = backoff / xp.sqrt(2 * length)
    nats = rate * LN2

    def step(_: int, root_capacity: Array) -> Array:
        half = scaled_backoff * xp.sqrt(xp.exprel(-2 * root_capacity * root_capacity))
        return (root_capacity + 2 * (half + xp.sqrt(half * half + nats))) / 3

    return log_expm1(xp.repeat_loop(12, step, xp.sqrt(nats) + 0 * scaled_backoff) ** 2)
