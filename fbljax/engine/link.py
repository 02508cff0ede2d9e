"""A link: the options that choose its formulas, and the numbers that they are given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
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
from fbljax.model.rules import Accurate, GaussLaguerre, Rule, laguerre_nodes
from fbljax.model.schemes import Ideal, Scheme
from fbljax.model.service import Service
from fbljax.numerics.arrays import along, shape_of, xp
from fbljax.numerics.quadrature import Scaled, weighted_sum
from fbljax.numerics.trees import pytree, static

Values = dict[str, Any]  # a call's numbers by name, as arrays of either back end


class Power(ABC):
    """A way to spend the budget E[power] <= snr. The subclasses are in `solvers/budgets.py`."""

    name: ClassVar[str]
    policy: ClassVar[type[Policy]]  # what `allocate` returns
    constant: ClassVar[bool] = False
    follows_setting: ClassVar[bool] = False  # whether the policy depends on eps or the rate
    may_starve: ClassVar[bool] = False  # whether −ln Ψ can fall as theta grows, since the policy changes too
    function: Any = None  # a user's

    @abstractmethod
    def allocate(self, link: "Link") -> Policy:
        """The policy that spends the link's budget."""

    @abstractmethod
    def rate_near(self, link: "Link") -> Callable[["Link"], Array]:
        """The effective rate as a function of a link, right to first order near this one."""

    def unfitted(self, link: "Link") -> Any:
        """For a threshold policy: its shape, with a cut-off that is not yet fitted to the budget."""
        raise NotImplementedError

    def affords(self, link: "Link") -> tuple[Array, Array]:
        """For a `function`, which nothing fits to the budget: its mean transmit SNR, and if that fits."""
        raise NotImplementedError


@pytree
class Link:
    """Operating points. All their numbers broadcast.

    Attributes:
        service: what a block does for the queue: theta, m, the scheme with its setting, and the code.
        log_snr: ln of the mean SNR.
        slowest: a bound on the law's correlation, which sizes the arrays of a compiled kernel.
        order: which derivatives will be taken: 0 for none, 1 for first ones of the main result alone, and 2
            for any. Below 2 the envelope theorem lets optima and kinks stay put, which makes a kernel small.
    """

    service: Service
    log_snr: Array
    fading: Fading
    rule: Rule
    power: Power
    slowest: float = static(0.0)
    order: int = static(2)

    @property
    def _channel(self) -> tuple:
        return self.log_snr, *self.fading.parameters.values()

    @property
    def _codeword(self) -> tuple:
        service = self.service
        return service.m, service.codewords, service.setting, *service.code.parameters.values()

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.service.theta, *self._codeword, *self._channel)

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of the mean SNR and the law's parameters: the columns of a grid."""
        return shape_of(*self._channel)

    @property
    def codeword_shape(self) -> tuple[int, ...]:
        """The shape of the service's numbers but theta."""
        return shape_of(*self._codeword)

    @property
    def service_shape(self) -> tuple[int, ...]:
        """The shape of the service's numbers: the rows of a grid."""
        return shape_of(self.service.theta, *self._codeword)

    @property
    def weights_shape(self) -> tuple[int, ...]:
        """The shape of a grid's weights: the channel's, and that of any kinks or steps that nodes follow."""
        return shape_of(*self._channel, *self._codeword) if self.hints.break_count else self.channel_shape

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def hints(self) -> Hints:
        return hints_of(self.service)

    @property
    def code_cost(self) -> int:
        """About how many times the work of the normal approximation one value of ψ takes."""
        code = self.service.code
        return code.cost * (4 if self.service.kind.follows_theta and code.meets_error else 1)

    @property
    def law(self) -> Continuous:
        """The density of z = g/snr, given the mean SNR."""
        assert isinstance(self.fading, Continuous)
        return self.fading.given(self.log_snr)

    @property
    def log_mean_snr(self) -> Array:
        """ln of the mean received SNR at constant power, with all branches combined."""
        return self.log_snr + self.fading.given(self.log_snr).log_mean()

    @property
    def is_discrete(self) -> bool:
        """Whether means are plain sums, because of the law or of the rule."""
        return isinstance(self.fading, Discrete) or isinstance(self.rule, GaussLaguerre)

    @property
    def has_smooth_law(self) -> bool:
        """Whether means are integrals over a smooth density with one mode."""
        return not self.is_discrete and self.law.smooth

    @property
    def has_memory(self) -> bool:
        return self.fading.chain() is not None

    @property
    def rests_on_mean_error(self) -> bool:
        """Whether one mean, which is free of theta, gives Ψ."""
        return self.service.has_mean_error and self.power.constant and not self.has_memory

    @property
    def is_plain(self) -> bool:
        """Whether the link has an exponential gain, one codeword, no step, at most one kink."""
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

    def with_refinement(self, refinement: float) -> Self:
        """The link with this multiple of the usual effort in each mean, unless a user has chosen its rule."""
        return replace(self, rule=Accurate(refinement)) if isinstance(self.rule, Accurate) else self

    def with_order(self, order: int) -> Self:
        return replace(self, order=order)

    def for_search(self) -> Self:
        """The link that a search works on: no derivative flows out of it, and it takes first ones only."""
        return xp.freeze(self).with_order(1)

    def for_kinks(self) -> Self:
        """The link to take ψ's kinks from. Only second derivatives depend on how they move."""
        return self if self.order > 1 else xp.freeze(self)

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
    """Everything about a link that is not a broadcast number. `fading` and `code` have no parameters here.

    `slowest` and `order` are those of `Link`.
    """

    fading: Fading
    rule: Rule
    power: Power
    code: Code
    scheme: type[Scheme] = static(Ideal)
    fading_names: tuple[str, ...] = static(())
    clip: bool = static(False)
    slowest: float = static(0.0)
    order: int = static(2)

    def link(self, values: Values) -> Link:
        """The link at these values, which have one rank. One that a search is to find may be missing."""
        zero = xp.zeros((1,) * values["m"].ndim, values["m"].dtype)
        name = self.scheme.parameter
        service = Service(
            values.get("theta", zero),
            values["m"],
            values.get("codewords") if self.scheme.uses_code else None,
            self.scheme.setting_of(values[name]) if name in values else zero,
            self.code.with_parameters(values),
            self.scheme,
            self.clip,
        )
        log_snr = xp.log(values["snr"]) if "snr" in values else values.get("snr_db", zero) * NEPERS_PER_DB
        fading = self.fading.with_parameters({name: values[name] for name in self.fading_names})
        return Link(service, log_snr, fading, self.rule, self.power, self.slowest, self.order)

    def working_type(self, dtype: np.dtype) -> np.dtype:
        """What results of this type are computed in. Slow fading and most codes need float64's digits."""
        return np.dtype(float) if self.slowest > 0.9 or self.code.needs_float64 else dtype

    def in_precision(self, dtype: np.dtype) -> Self:
        def cast(leaf: Any) -> Any:
            leaf = leaf if isinstance(leaf, Array) else np.asarray(leaf)
            return leaf.astype(dtype) if np.issubdtype(leaf.dtype, np.floating) else leaf

        return jax.tree.map(cast, self)
