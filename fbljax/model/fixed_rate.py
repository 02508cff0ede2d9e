"""Transmission at a fixed rate, with an error probability that follows the fading."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbljax.model.coding import LOWEST_LOG_SNR, Received, capacity
from fbljax.model.schemes import GENTLE_EXPONENT, Scheme
from fbljax.numerics.elementary import log, once
from fbljax.numerics.quadrature import Scaled
from fbljax.numerics.roots import Search
from fbljax.numerics.special import LOG_SQRT_2PI, exprel, log_q, q_function
from fbljax.numerics.trees import pytree


@pytree
class FixedRate(Scheme):
    """The error probability follows g at a fixed rate. `setting` is the rate."""

    parameter: ClassVar[str | None] = "rate"
    lattice: ClassVar[tuple[float, float, int]] = (-10.0, 0.045, 296)
    setting_at = value_at = staticmethod(jnp.exp)

    def backoff(self, x: Received) -> Array:
        return self.code.backoff(x, self.setting)

    def _delivered(self) -> Array:
        """The deficit of a decoded codeword."""
        return once(self.setting * exprel(-self.decay * self.setting))

    def form_from_errors(self, error: Scaled, success: Array) -> tuple[Array, Scaled]:
        """The mean of a form for one codeword, from the mean error and success, which are free of theta."""
        gentle = (self.a * self.setting < GENTLE_EXPONENT) | (success < 0.5)
        factor = self._delivered() * jnp.where(gentle, success, self.a * error.factor)
        return gentle, Scaled(jnp.where(gentle, 0, error.exponent), factor)

    def codeword_deficit(self, x: Received) -> Array:
        return once(q_function(-self.backoff(x))) * self._delivered()

    def codeword_log_floor(self) -> Array:
        return -self.decay * self.setting

    def codeword_log_excess(self, x: Received) -> Array:
        return once(log(jnp.maximum(self.decay * self._delivered(), 1e-15))) + once(log_q(self.backoff(x)))

    def codeword_log_marginal(self, x: Array) -> Array:
        backoff, slope = jax.jvp(self.backoff, (x,), (jnp.ones_like(x),))
        return log(jnp.maximum(self._delivered(), 1e-30) * slope) - backoff * backoff / 2 - LOG_SQRT_2PI

    def tangent_search(self) -> Search:
        return Search(self.code.log_snr_beyond(self.setting, 0.0), 0.05, LOWEST_LOG_SNR, 1e3)

    def is_gentle(self, x: Array) -> Array:
        return (self.a * self.setting < GENTLE_EXPONENT) | (self.backoff(x) < 0)

    def flat_below(self) -> Array:
        return self.breaks()[0]

    def breaks(self) -> list[Array]:
        code, rate = lax.stop_gradient((self.code, self.setting))
        return [code.log_snr_beyond(rate, backoff) for backoff in (-8.0, 8.0)]

    def panel_edges(self, law_slope: Array) -> list[Array]:
        # A steep law pulls the integrand's peak up the step, by its slope times the step's width.
        inner = {
            backoff: self.code.log_snr_beyond(self.setting, backoff) for backoff in (-8.0, -3.5, 0.0, 3.5)
        }
        reach = 8 + jnp.maximum(law_slope - 4, 0) * (inner[3.5] - inner[0.0]) / 3.5
        outer = [self.code.log_snr_beyond(self.setting, jnp.minimum(q, reach)) for q in (8, 13, 19, 26, 38)]
        return [*inner.values(), *outer]

    @staticmethod
    def has_breaks(clip: bool) -> bool:
        return True

    def search(self, x: Array) -> Search:
        rate = 1 / (1.3 / capacity(x) + self.a / (3 + capacity(x)))
        return Search(log(jnp.maximum(rate, self.code.bonus / 8)), 0.4, -70.0, 6.0)

    @staticmethod
    def is_bumpy(clip: bool, log_term: bool, atoms: int | None) -> bool:
        return log_term or atoms is not None
