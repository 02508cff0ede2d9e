"""Hints for codes that lie near the normal approximation, so that its landmarks roughly hold."""

from jax import Array

from fbljax.engine.hints.base import Hints, SnrSummary
from fbljax.engine.hints.normal import AtBest, AtError, AtRate
from fbljax.model.codes.bounds import Achievable, Converse
from fbljax.model.schemes import Adaptive, FixedRate, VariableRate
from fbljax.numerics.arrays import xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import SearchRange
from fbljax.numerics.special import log_expm1, log_q


class _BoundAtError(AtError):
    """A bound at a fixed error. Its rate is positive, and bends where the approximation's has a kink."""

    is_gaussian = False

    def log_peak(self) -> Array:
        return xp.zeros_like(self.service.a)

    def step(self) -> float:
        return 0.25  # by trial

    def flat_below(self) -> Array:
        return AtBest(self.service).flat_below()

    def settled_above(self, depth: float) -> Array:
        """By the union bound, a codeword holds at least length·ln(1 + g/2) + ln(eps) nats."""
        service = self.service
        log_error = log_q(service.setting)
        bits = xp.minimum((depth - log_error + xp.log(service.m / service.length)) / service.theta, 1e300)
        return log_expm1(xp.minimum((bits * LN2 - log_error + 1) / service.length, 700)) + LN2


class _AchievableAtError(_BoundAtError):
    def breaks(self) -> list[Array]:
        """About the x at which a code of two codewords has this error. The rate bends sharply there."""
        service = xp.freeze(self.service)
        return [log_expm1((xp.maximum(service.setting, 0) ** 2 + 1) / (2 * service.length)) + LN2]

    def search_range(self, x: SnrSummary) -> SearchRange:
        """A large backoff is slow to integrate. Under a smooth law, an eps far below Ψ² gains nothing."""
        search_range = super().search_range(x)
        most = 4 * xp.arcsinh((4 + xp.sqrt(4 * x.depth)) / 4)
        return search_range._replace(
            high=xp.where(x.width > 0, xp.minimum(search_range.high, most), search_range.high)
        )


class _RoughAtError(Hints):
    """Any code at a fixed error. Its eps is sought as for the normal approximation, over a wider range."""

    def setting_at(self, t: Array) -> Array:
        return AtError(self.service).setting_at(t)

    def search_range(self, x: SnrSummary) -> SearchRange:
        return SearchRange(xp.full_like(x.mean, -2), xp.full_like(x.mean, 11.5), 40, closed=True)


class _RoughAtRate(Hints):
    """Any code at a fixed rate. Its rate is sought as for the normal approximation, over a wider range."""

    def setting_at(self, t: Array) -> Array:
        return AtRate(self.service).setting_at(t)

    def search_range(self, x: SnrSummary) -> SearchRange:
        search_range = AtRate(self.service).search_range(x)
        return search_range._replace(low=search_range.low - 3, high=search_range.high + 1)


KNOWN: dict[tuple[type, type], type[Hints]] = {
    (VariableRate, Converse): _BoundAtError,
    (VariableRate, Achievable): _AchievableAtError,
    **{(FixedRate, code): AtRate for code in (Converse, Achievable)},
    **{(Adaptive, code): AtBest for code in (Converse, Achievable)},
}
# By the scheme alone, for a code of which nothing is known.
ANY_CODE: dict[type, type[Hints]] = {VariableRate: _RoughAtError, FixedRate: _RoughAtRate}
