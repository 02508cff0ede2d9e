"""Service schemes: what a block delivers at a received SNR g, given throughout as x = ln g.

With a = theta·m, a scheme defines ψ(x) = E[exp(−theta·service) | g], and R_E = −ln E[ψ]/a. It offers ψ in
two forms, since neither keeps its digits everywhere:

    ψ = 1 − a·deficit                      where ψ is near 1, theta = 0 included ("gentle")
    ψ = exp(log_floor) + exp(log_excess)   elsewhere; the floor does not depend on g

A subclass gives both forms for one codeword, and a few landmarks that guide the quadrature.
"""

import itertools
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.model.coding import LOWEST_LOG_SNR, Code, capacity
from fbljax.numerics.quadrature import NOTHING, Scaled
from fbljax.numerics.roots import Search, derivative, find_root
from fbljax.numerics.special import (
    LN2,
    LOG_SQRT_2PI,
    by_precision,
    exprel,
    log,
    log1p,
    log_add,
    log_q,
    polynomial,
    q_function,
    q_inverse,
)
from fbljax.numerics.trees import pytree, static

_GENTLE_EXPONENT = 2.0


@pytree
class Scheme:
    """`codewords` is None for one codeword, which skips work. `setting` is the scheme's free choice."""

    theta: Array
    m: Array
    codewords: Array | None
    setting: Array
    clip: bool = static(False)
    log_term: bool = static(False)

    parameter: ClassVar[str | None] = None  # the public name of the free choice
    lattice: ClassVar[tuple[float, float, int]]  # first t, step and count of a lattice that resolves Ψ(t)

    @property
    def a(self) -> Array:
        return self.theta * self.m

    @property
    def code(self) -> Code:
        return Code(self.m if self.codewords is None else self.m / self.codewords, self.log_term)

    @property
    def decay(self) -> Array:
        """theta·m/L: one decoded codeword multiplies ψ by exp(−decay·r)."""
        return self.theta * self.code.length

    def codeword_deficit(self, x: Array) -> Array:
        """(1 − ψ₁)/decay, for the ψ₁ of one codeword."""
        raise NotImplementedError

    def codeword_log_floor(self) -> Array:
        raise NotImplementedError

    def codeword_log_excess(self, x: Array) -> Array:
        raise NotImplementedError

    def is_gentle(self, x: Array) -> Array:
        """Whether the deficit is the better form for a law centred on x."""
        raise NotImplementedError

    def log_peak(self) -> Array:
        """The largest ln ψ. It is positive where rates are negative."""
        return jnp.zeros_like(self.a)

    def rise(self) -> Array:
        """A bound on how far ln ψ climbs above its value in the deepest fades."""
        return (
            self.log_peak() + self.a * jnp.maximum(self.code.bonus, 0) if self.log_term else self.log_peak()
        )

    def flat_below(self) -> Array:
        """The x below which ψ has no more features."""
        return -log1p(self.a / LN2)

    def settled_above(self, depth: float) -> Array:
        """The x above which the excess is `depth` e-folds below the floor."""
        return jnp.full_like(self.a, jnp.inf)

    def breaks(self) -> list[Array]:
        """The x at which ψ has a kink, or enters and leaves a step. They do not depend on theta."""
        return []

    def panel_edges(self, law_slope: Array) -> list[Array]:
        """`breaks`, and more, so that a short panel resolves ψ between neighbours for every theta held."""
        return []

    @staticmethod
    def has_breaks(clip: bool) -> bool:
        return clip

    @staticmethod
    def setting_of(value: Array) -> Array:
        """The setting for a value of the public parameter."""
        return value

    @staticmethod
    def setting_at(t: Array, /) -> Array:
        """The setting at the coordinate t in which optimisers search."""
        return t

    @staticmethod
    def value_at(t: Array, /) -> Array:
        """The public parameter at the search coordinate t."""
        raise NotImplementedError

    def search(self, x: Array) -> Search:
        """Where to look for the best t under a law centred on x."""
        raise NotImplementedError

    @staticmethod
    def is_bumpy(clip: bool, log_term: bool, atoms: int | None) -> bool:
        """Whether R_E may have several maxima in t, under a law with so many atoms or a continuous one."""
        return False

    def _mean_power(self, log_base: Array) -> Array:
        """The mean of base^k over k = 0..L−1, which takes both forms from one codeword to L."""
        assert self.codewords is not None
        return exprel(self.codewords * log_base) / exprel(log_base)

    def deficit(self, x: Array) -> Array:
        single = self.codeword_deficit(x)
        if self.codewords is None:
            return single
        return single * self._mean_power(log(jnp.maximum(1 - self.decay * single, 1e-10)))

    def log_floor(self) -> Array:
        return self.codeword_log_floor() * (1 if self.codewords is None else self.codewords)

    def log_excess(self, x: Array) -> Array:
        single = self.codeword_log_excess(x)
        if self.codewords is None:
            return single
        floor = self.codeword_log_floor()
        whole = log_add(floor, single)
        return single + (self.codewords - 1) * whole + log(self.codewords * self._mean_power(floor - whole))

    def codeword_log_marginal(self, x: Array) -> Array:
        """ln of the derivative of `codeword_deficit`, which itself can underflow."""
        raise NotImplementedError

    def log_marginal(self, x: Array) -> Array:
        """ln of the derivative of `deficit`."""
        single = self.codeword_log_marginal(x)
        if self.codewords is None:
            return single
        gentle = self.decay * self.codeword_deficit(x) < 0.5
        mild, steep = self.forms(gentle)
        near_one = log1p(-mild.decay * mild.codeword_deficit(x))
        small = log_add(steep.codeword_log_floor(), steep.codeword_log_excess(x))
        return single + (self.codewords - 1) * jnp.where(gentle, near_one, small)

    def tangent_search(self) -> Search:
        """Where to look for `tangent`."""
        raise NotImplementedError

    def tangent(self) -> Array:
        """The x at which deficit/g is largest: no block is worth sending with less."""
        surplus = Partial(lambda scheme, x: scheme.deficit(x) - jnp.exp(scheme.log_marginal(x)), self)
        return find_root(surplus, lax.stop_gradient(self).tangent_search()).x

    def forms(self, gentle: Array) -> tuple[Self, Self]:
        """Copies for the deficit and for the excess. The unused one gets a theta that keeps it finite."""
        return (
            replace(self, theta=jnp.where(gentle, self.theta, 0)),
            replace(self, theta=jnp.where(gentle, 1 / self.m, self.theta)),
        )

    def scaled_psi(self, gentle: Array, mean: Scaled) -> Array:
        """Ψ·exp(−mean.exponent), from the mean of whichever form `gentle` selects."""
        floor = jnp.where(gentle, 1, jnp.exp(self.log_floor() - mean.exponent))
        return floor + jnp.where(gentle, -self.a, 1) * mean.factor

    def effective_rate(self, gentle: Array, mean: Scaled) -> Array:
        """R_E with one logarithm. The exponent is 0 where gentle, and elsewhere no less than `log_floor`."""
        radius, terms = by_precision(self.a, (0.02, 9), (0.25, 12))
        loss = self.a * mean.factor
        small = gentle & (jnp.abs(loss) < radius)
        series = mean.factor * polynomial(jnp.where(small, loss, 0), [1 / (n + 1) for n in range(terms)])
        scale = -1 / jnp.maximum(self.a, by_precision(self.a, 1e-30, 1e-6))
        return jnp.where(small, series, (log(self.scaled_psi(gentle, mean)) + mean.exponent) * scale)


@pytree
class Ideal(Scheme):
    """Shannon capacity with no errors."""

    def codeword_deficit(self, x: Array) -> Array:
        rate = capacity(x)
        return rate * exprel(-self.decay * rate)

    def codeword_log_floor(self) -> Array:
        return jnp.full_like(self.a, NOTHING)

    def codeword_log_excess(self, x: Array) -> Array:
        return -self.decay * capacity(x)

    def is_gentle(self, x: Array) -> Array:
        return self.a * capacity(x) < _GENTLE_EXPONENT


@pytree
class VariableRate(Scheme):
    """The rate follows g at a fixed error probability. `setting` is Q⁻¹(eps)."""

    parameter: ClassVar[str | None] = "eps"
    lattice: ClassVar[tuple[float, float, int]] = (-2.0, 0.125, 88)
    setting_of = staticmethod(q_inverse)
    value_at = staticmethod(q_function)

    def rate(self, x: Array) -> Array:
        rate = self.code.rate(x, self.setting)
        return jnp.maximum(rate, 0) if self.clip else rate

    def codeword_deficit(self, x: Array) -> Array:
        rate = self.rate(x)
        return q_function(-self.setting) * rate * exprel(-self.decay * rate)

    def codeword_log_floor(self) -> Array:
        return log_q(self.setting)

    def codeword_log_excess(self, x: Array) -> Array:
        return log(q_function(-self.setting)) - self.decay * self.rate(x)

    def codeword_log_marginal(self, x: Array) -> Array:
        return self.codeword_log_excess(x) + log(derivative(self.rate, x))

    def tangent_search(self) -> Search:
        # Start where the rate turns positive. For eps >= 1/2 it always is, and any power is worth sending.
        weakest = by_precision(self.m, -50.0, -25.0)
        zero = jnp.maximum(replace(self, clip=True).breaks()[0], weakest)
        return Search(zero, 0.05, zero, 1e3)

    def is_gentle(self, x: Array) -> Array:
        return (self.a * self.rate(x) < _GENTLE_EXPONENT) & (self.log_peak() < _GENTLE_EXPONENT)

    def log_peak(self) -> Array:
        return self.a * jnp.maximum(-self.rate(self.code.worst_log_snr(self.setting)), 0)

    def flat_below(self) -> Array:
        # ln ψ starts as ±sqrt(2·g/length)·a·backoff/ln 2
        return -log1p(self.a / LN2 + 2 * (self.a * self.setting / LN2) ** 2 / self.code.length)

    def settled_above(self, depth: float) -> Array:
        drop = depth - self.codeword_log_floor() + log(self.m / self.code.length)
        rate = jnp.minimum(drop / self.decay + jnp.abs(self.code.bonus), 1e3)
        return self.code.log_snr_beyond(rate + self.code.bonus, jnp.maximum(self.setting, 0))

    def panel_edges(self, law_slope: Array) -> list[Array]:
        # Beside a kink ψ falls exponentially, and the faster the larger theta: grade the panels towards it.
        edges = []
        for kink, side in itertools.product(self.breaks(), (1, -1) if self.log_term else (1,)):
            slope = jnp.abs(derivative(lambda x: self.code.rate(x, self.setting), kink)) * self.a.max()
            widths = [10 * 4**n / (slope + 1e-9) for n in range(5)]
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


@pytree
class FixedRate(Scheme):
    """The error probability follows g at a fixed rate. `setting` is the rate."""

    parameter: ClassVar[str | None] = "rate"
    lattice: ClassVar[tuple[float, float, int]] = (-10.0, 0.045, 296)
    setting_at = value_at = staticmethod(jnp.exp)

    def backoff(self, x: Array) -> Array:
        return self.code.backoff(x, self.setting)

    def _delivered(self) -> Array:
        """The deficit of a decoded codeword."""
        return self.setting * exprel(-self.decay * self.setting)

    def codeword_deficit(self, x: Array) -> Array:
        return q_function(-self.backoff(x)) * self._delivered()

    def codeword_log_floor(self) -> Array:
        return -self.decay * self.setting

    def codeword_log_excess(self, x: Array) -> Array:
        return log(jnp.maximum(self.decay * self._delivered(), 1e-15)) + log_q(self.backoff(x))

    def codeword_log_marginal(self, x: Array) -> Array:
        backoff, slope = jax.jvp(self.backoff, (x,), (jnp.ones_like(x),))
        return log(jnp.maximum(self._delivered(), 1e-30) * slope) - backoff * backoff / 2 - LOG_SQRT_2PI

    def tangent_search(self) -> Search:
        return Search(self.code.log_snr_beyond(self.setting, 0.0), 0.05, LOWEST_LOG_SNR, 1e3)

    def is_gentle(self, x: Array) -> Array:
        return (self.a * self.setting < _GENTLE_EXPONENT) | (self.backoff(x) < 0)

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
