"""Hints for codes that lie near the normal approximation, so that its landmarks roughly hold."""

from jax import Array

from fbljax.engine.hints.base import Hints, Reception
from fbljax.engine.hints.normal import AtBest, AtError, AtRate
from fbljax.model.codes.bounds import Achievable, Converse
from fbljax.model.schemes import Adaptive, FixedRate, VariableRate
from fbljax.numerics.arrays import xp
from fbljax.numerics.elementary import LN2
from fbljax.numerics.maxima import Terrain
from fbljax.numerics.special import log_expm1, log_q


class _BoundAtError(AtError):
    """Its rate is never negative, and bends where the normal approximation has its kink."""

    is_gaussian = is_separable = False

    def log_peak(self) -> Array:
        return xp.zeros_like(self.service.a)

    def step(self) -> float:
        return 0.25  # by trial

    def flat_below(self) -> Array:
        return AtBest(self.service).flat_below()

    def settled_above(self, depth: float) -> Array:
        """By the union bound, a codeword holds at least length·ln(1 + g/2) + ln(eps) nats."""
        service, log_error = self.service, log_q(self.service.setting)
        bits = xp.minimum((depth - log_error + xp.log(service.m / service.length)) / service.theta, 1e300)
        return log_expm1(xp.minimum((bits * LN2 - log_error + 1) / service.length, 700)) + LN2


class _AchievableAtError(_BoundAtError):
    def breaks(self) -> list[Array]:
        """About where two codewords have this error. The bend there is sharp, though no kink."""
        service = xp.freeze(self.service)
        return [log_expm1((xp.maximum(service.setting, 0) ** 2 + 1) / (2 * service.length)) + LN2]

    def terrain(self, x: Reception) -> Terrain:
        """A large backoff is dear to integrate. Under a smooth law, an eps far below Ψ² gains nothing."""
        terrain, most = super().terrain(x), 4 * xp.arcsinh((4 + xp.sqrt(4 * x.depth)) / 4)
        return terrain._replace(high=xp.where(x.width > 0, xp.minimum(terrain.high, most), terrain.high))


class _RoughAtError(Hints):
    """For any code: only the settings are spaced as for the normal approximation, and reach further."""

    def setting_at(self, t: Array) -> Array:
        return AtError(self.service).setting_at(t)

    def terrain(self, x: Reception) -> Terrain:
        return Terrain(xp.full_like(x.mean, -2), xp.full_like(x.mean, 11.5), 40, closed=True)


class _RoughAtRate(Hints):
    def setting_at(self, t: Array) -> Array:
        return AtRate(self.service).setting_at(t)

    def terrain(self, x: Reception) -> Terrain:
        terrain = AtRate(self.service).terrain(x)
        return terrain._replace(low=terrain.low - 3, high=terrain.high + 1)


KNOWN: dict[tuple[type, type], type[Hints]] = {
    (VariableRate, Converse): _BoundAtError,
    (VariableRate, Achievable): _AchievableAtError,
    **{(FixedRate, code): AtRate for code in (Converse, Achievable)},
    **{(Adaptive, code): AtBest for code in (Converse, Achievable)},
}
ANY_CODE: dict[type, type[Hints]] = {VariableRate: _RoughAtError, FixedRate: _RoughAtRate}
