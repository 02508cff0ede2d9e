"""Service schemes: what a block delivers at a received SNR g, given throughout as x = ln g.

With a = theta·m, a scheme defines ψ(x) = E[exp(−theta·service) | g], and R_E = −ln E[ψ]/a. It offers ψ in
two forms, since neither keeps its digits everywhere:

    ψ = 1 − a·deficit                      where ψ is near 1, theta = 0 included ("gentle")
    ψ = exp(log_floor) + exp(log_excess)   elsewhere; the floor does not depend on g

A subclass gives both forms for one codeword, and a few landmarks that guide the quadrature.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from fbljax.model.coding import Code, Received, capacity
from fbljax.numerics.elementary import LN2, log, log1p, log_of_positive, polynomial
from fbljax.numerics.quadrature import NOTHING, Scaled
from fbljax.numerics.roots import Search, find_root
from fbljax.numerics.special import by_precision, exprel, log_add
from fbljax.numerics.trees import pytree, static

GENTLE_EXPONENT = 2.0


@pytree
class Scheme:
    """`codewords` is None for one codeword, which skips work. `setting` is the scheme's free choice."""

    theta: Array
    m: Array
    codewords: Array | None
    setting: Array
    clip: bool = static(False)
    log_term: bool = static(False)
    given: Array | None = None  # the public parameter that `setting` was made from, if any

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

    def codeword_deficit(self, x: Received) -> Array:
        """(1 − ψ₁)/decay, for the ψ₁ of one codeword."""
        raise NotImplementedError

    def codeword_log_floor(self) -> Array:
        raise NotImplementedError

    def codeword_log_excess(self, x: Received) -> Array:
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

    def crest(self, tilt: Array) -> Array:
        """The g at which the excess times (1 + g)^−tilt is largest, for one codeword with no breaks.

        Away from it the excess must fall at least as fast as (1 + g)^(−a/ln 2) does from g = 0.
        """
        return jnp.zeros_like(self.a)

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

    def deficit(self, x: Received) -> Array:
        single = self.codeword_deficit(x)
        if self.codewords is None:
            return single
        return single * self._mean_power(log(jnp.maximum(1 - self.decay * single, 1e-10)))

    def log_floor(self) -> Array:
        return self.codeword_log_floor() * (1 if self.codewords is None else self.codewords)

    def log_excess(self, x: Received) -> Array:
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
        radius, terms = by_precision(self.a, (0.004, 7), (0.25, 12))
        loss = self.a * mean.factor
        small = gentle & (jnp.abs(loss) < radius)
        series = mean.factor * polynomial(jnp.where(small, loss, 0), [1 / (n + 1) for n in range(terms)])
        scale = -1 / jnp.maximum(self.a, by_precision(self.a, 1e-30, 1e-6))
        return jnp.where(
            small, series, (log_of_positive(self.scaled_psi(gentle, mean)) + mean.exponent) * scale
        )


@pytree
class Ideal(Scheme):
    """Shannon capacity with no errors."""

    def codeword_deficit(self, x: Received) -> Array:
        rate = capacity(x)
        return rate * exprel(-self.decay * rate)

    def codeword_log_floor(self) -> Array:
        return jnp.full_like(self.a, NOTHING)

    def codeword_log_excess(self, x: Received) -> Array:
        return -self.decay * capacity(x)

    def is_gentle(self, x: Array) -> Array:
        return self.a * capacity(x) < GENTLE_EXPONENT
