"""A link: the options that choose its formulas, and the numbers that they are given."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from fbljax.engine.hints import hints_of
from fbljax.engine.hints.base import Hints
from fbljax.model.codes.base import Code
from fbljax.model.fading.base import NEPERS_PER_DB, Atoms, Continuous, Discrete, Fading
from fbljax.model.policies import Policy
from fbljax.model.rules import GaussLaguerre, Rule, laguerre_nodes
from fbljax.model.schemes import Ideal, Scheme
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, shape_of, xp
from fbljax.numerics.quadrature import Scaled, weighted_sum
from fbljax.numerics.trees import pytree, static

Values = dict[str, Any]  # arrays of either backend


class Power:
    """A way to spend the budget E[power] <= snr."""

    name: ClassVar[str]
    constant: ClassVar[bool] = False
    follows_setting: ClassVar[bool] = False  # whether the policy depends on eps or the rate
    may_starve: ClassVar[bool] = False  # whether −ln Ψ can fall as theta grows
    function: Any = None

    def allocate(self, link: "Link") -> Policy:
        raise NotImplementedError

    def affords(self, link: "Link") -> tuple[Array, Array]:
        """For a `function`, which nothing fits to the budget: its mean transmit SNR, and if it does."""
        raise NotImplementedError

    def shares_nodes(self, link: "Link") -> bool:
        """Whether `table` serves such a link. This looks at none of its numbers."""
        return False

    def sketches(self, link: "Link") -> bool:
        """Whether `table` is too rough for an answer, but shows a search where to look."""
        return False

    def table(self, link: "Link") -> Any:
        raise NotImplementedError


@pytree
class Link:
    """Operating points. Its numbers broadcast."""

    service: Service
    log_snr: Array
    fading: Fading
    rule: Rule
    power: Power
    slowest: float = static(0.0)

    @property
    def shape(self) -> tuple[int, ...]:
        service = self.service
        numbers = (service.theta, service.m, service.codewords, service.setting, self.log_snr)
        return shape_of(*numbers, *self.fading.parameters.values(), *service.code.parameters.values())

    @property
    def weights_shape(self) -> tuple[int, ...]:
        """Of a grid's weights: that of the channel, and of ψ's kinks or steps if the nodes follow any."""
        service = self.service
        channel = (self.log_snr, *self.fading.parameters.values())
        movers = (service.m, service.codewords, service.setting, *service.code.parameters.values())
        return shape_of(*channel, *movers) if self.hints.break_count else shape_of(*channel)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def hints(self) -> Hints:
        return hints_of(self.service)

    @property
    def law(self) -> Continuous:
        """The density of z = g/snr, given the mean SNR."""
        assert isinstance(self.fading, Continuous)
        return self.fading.given(self.log_snr)

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.fading, Discrete) or isinstance(self.rule, GaussLaguerre)

    @property
    def has_memory(self) -> bool:
        return self.fading.chain() is not None

    @property
    def rests_on_mean_error(self) -> bool:
        """Whether one mean, which is free of theta, gives Ψ."""
        return self.service.has_mean_error and self.power.constant and not self.has_memory

    @property
    def is_plain(self) -> bool:
        """The commonest link: an exponential gain, one codeword, no step and at most one kink."""
        simple = not self.is_discrete and self.service.codewords is None
        return simple and self.law.is_exponential() and self.hints.is_gaussian

    def full(self, value: Any) -> Array:
        """`value` at every point."""
        return xp.zeros(self.shape, self.log_snr.dtype) + value

    def ranked(self, value: Array) -> Array:
        """`value` with as many axes as the points have."""
        return value.reshape((1,) * (self.rank - value.ndim) + value.shape)

    def with_service(self, **changes: Any) -> Self:
        return replace(self, service=replace(self.service, **changes))

    def atoms(self) -> Atoms:
        """The gains to sum over, along a new first axis, where the law or the rule is discrete."""
        if isinstance(self.fading, Discrete):
            return Atoms(*(along(part, self.rank) for part in self.fading.atoms()))
        assert isinstance(self.rule, GaussLaguerre)
        u, log_weights = (along(part.copy(), self.rank) for part in laguerre_nodes(self.rule.n))
        log_weights = log_weights + self.law.log_density(u)
        return Atoms(u, log_weights - weighted_sum(Scaled(log_weights, 1.0)).log())


@pytree
class Options:
    """Everything about a link that is not a broadcast number. `fading` and `code` have no parameters here."""

    fading: Fading
    rule: Rule
    power: Power
    code: Code
    scheme: type[Scheme] = static(Ideal)
    fading_names: tuple[str, ...] = static(())
    clip: bool = static(False)
    slowest: float = static(0.0)  # a bound on the correlation, which sizes the arrays of a compiled kernel

    def link(self, values: Values) -> Link:
        """The link at these values, which have one rank. One that a search is to find may be missing."""
        zero, name = xp.zeros((1,) * values["m"].ndim, values["m"].dtype), self.scheme.parameter
        setting = self.scheme.setting_of(values[name]) if name in values else zero
        theta, codewords = (
            values.get("theta", zero),
            values.get("codewords") if self.scheme.uses_code else None,
        )
        service = Service(
            theta, values["m"], codewords, setting, self.code.with_parameters(values), self.scheme, self.clip
        )
        log_snr = xp.log(values["snr"]) if "snr" in values else values.get("snr_db", zero) * NEPERS_PER_DB
        fading = self.fading.with_parameters({name: values[name] for name in self.fading_names})
        return Link(service, log_snr, fading, self.rule, self.power, self.slowest)

    def working_type(self, dtype: np.dtype) -> np.dtype:
        """What results of this type are computed in. Slow fading and most codes need float64's digits."""
        return np.dtype(float) if self.slowest > 0.9 or self.code.needs_float64 else dtype

    def in_precision(self, dtype: np.dtype) -> Self:
        def cast(leaf: Any) -> Any:
            leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
            return leaf.astype(dtype) if np.issubdtype(leaf.dtype, np.floating) else leaf

        return jax.tree.map(cast, self)
