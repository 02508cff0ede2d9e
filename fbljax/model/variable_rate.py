"""Transmission at a fixed error probability, with a rate that follows the fading."""

import itertools
from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.model.coding import LOWEST_LOG_SNR, Received
from fbljax.model.schemes import GENTLE_EXPONENT, Scheme
from fbljax.numerics.elementary import LN2, log, log1p, once
from fbljax.numerics.roots import Search, derivative, find_root
from fbljax.numerics.special import by_precision, exprel, log_q, q_function, q_inverse
from fbljax.numerics.trees import pytree


@pytree
class VariableRate(Scheme):
    """The rate follows g at a fixed error probability. `setting` is Q⁻¹(eps)."""

    parameter: ClassVar[str | None] = "eps"
    lattice: ClassVar[tuple[float, float, int]] = (-2.0, 0.125, 88)
    value_at = staticmethod(q_function)

    @staticmethod
    def setting_of(value: Array) -> Array:
        return once(q_inverse(value))

    def rate(self, x: Received) -> Array:
        rate = self.code.rate(x, self.setting)
        return jnp.maximum(rate, 0) if self.clip else rate

    def _success(self) -> Array:
        return q_function(-self.setting) if self.given is None else 1 - self.given

    def codeword_deficit(self, x: Received) -> Array:
        rate = self.rate(x)
        return once(self._success()) * rate * exprel(-self.decay * rate)

    def codeword_log_floor(self) -> Array:
        return once(log_q(self.setting) if self.given is None else log(self.given))

    def codeword_log_excess(self, x: Received) -> Array:
        return once(log(self._success())) - self.decay * self.rate(x)

    def codeword_log_marginal(self, x: Array) -> Array:
        return self.codeword_log_excess(x) + log(derivative(self.rate, x))

    def tangent_search(self) -> Search:
        # Start where the rate turns positive. For eps >= 1/2 it always is, and any power is worth sending.
        weakest = by_precision(self.m, -50.0, -25.0)
        zero = jnp.maximum(replace(self, clip=True).breaks()[0], weakest)
        return Search(zero, 0.05, zero, 1e3)

    def is_gentle(self, x: Array) -> Array:
        return (self.a * self.rate(x) < GENTLE_EXPONENT) & (self.rise() < GENTLE_EXPONENT)

    def log_peak(self) -> Array:
        return self.a * jnp.maximum(-self.rate(self.code.worst_log_snr(self.setting)), 0)

    def crest(self, tilt: Array) -> Array:
        return self.code.worst_snr(self.setting * self.a / (self.a + tilt * LN2))

    def flat_below(self) -> Array:
        # ln ψ starts as ±sqrt(2·g/length)·a·backoff/ln 2. A square root is a mild feature, so it counts less.
        flat = -log1p(self.a / LN2 + 0.3 * (self.a * self.setting / LN2) ** 2 / self.code.length)
        return (
            jnp.maximum(flat, self.code.worst_log_snr(self.setting))
            if self.clip and not self.log_term
            else flat
        )

    def flat_above_kink(self) -> Array:
        """With `clip`, ln of the distance in g from the rate's zero within which ψ has no more features."""
        return replace(self, clip=False, setting=jnp.minimum(self.setting, 0)).flat_below()

    def settled_above(self, depth: float) -> Array:
        drop = depth - self.codeword_log_floor() + log(self.m / self.code.length)
        rate = jnp.minimum(drop / self.decay + jnp.abs(self.code.bonus), 1e3)
        return self.code.log_snr_beyond(rate + self.code.bonus, jnp.maximum(self.setting, 0))

    def panel_edges(self, law_slope: Array) -> list[Array]:
        # Beside a kink ψ falls exponentially, and the faster the larger theta: grade the panels towards it.
        edges = []
        for kink, side in itertools.product(self.breaks(), (1, -1) if self.log_term else (1,)):
            slope = jnp.abs(derivative(lambda x: self.code.rate(x, self.setting), kink)) * self.a.max()
            widths = [10 * 4**n / (slope + 1e-9) for n in range(10)]
            edges += [kink, *(kink + side * jnp.where(width < 2, width, 0) for width in widths)]
        return edges

    def search(self, x: Array) -> Search:
        return Search(jnp.full_like(x, 2.5), 0.7, -5.0, 1e6)

    @staticmethod
    def is_bumpy(clip: bool, log_term: bool, atoms: int | None) -> bool:
        # Unclipped, Ψ is convex in eps. Each atom that is clipped adds a kink, which matters if they are few.
        return clip and (log_term or (atoms is not None and atoms <= 512))

    def breaks(self) -> list[Array]:
        """With `clip`, the zeros of the rate. The log term lifts it above zero again at the lowest g."""
        if not self.clip:
            return []
        code, backoff = lax.stop_gradient((self.code, self.setting))
        worst = code.worst_log_snr(backoff)
        start = code.log_snr_beyond(jnp.minimum(0, code.bonus), jnp.maximum(backoff, 0))
        searches = {1: Search(start, 0.25, worst, 1e3)}
        if self.log_term:
            searches[-1] = Search(worst, 2.0, LOWEST_LOG_SNR, worst)
        return [
            find_root(Partial(lambda c, q, x, s=sign: s * c.rate(x, q), self.code, self.setting), search).x
            for sign, search in searches.items()
        ]
