"""From the public arguments to a checked description of one link."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbljax.model.fading import NEPERS_PER_DB, Continuous, Discrete, Fading
from fbljax.model.fixed_rate import FixedRate
from fbljax.model.laws import Rayleigh
from fbljax.model.parameters import PARAMETERS, one_of
from fbljax.model.rules import Accurate, GaussLaguerre, Rule
from fbljax.model.schemes import Ideal, Scheme
from fbljax.model.variable_rate import VariableRate
from fbljax.numerics.elementary import log
from fbljax.numerics.functions import UserFunction, user_function
from fbljax.numerics.trees import is_traced, pytree, static

Values = dict[str, Array]
SCHEMES: dict[str, type[Scheme]] = {"eps": VariableRate, "rate": FixedRate}


def _is_plain(scheme: type[Scheme], clip: bool, log_term: bool, law: Fading) -> bool:
    """Whether one codeword makes the commonest link: Rayleigh fading, no step in ψ and at most one kink."""
    rough = scheme.has_breaks(clip=False) or (clip and log_term)
    return not rough and isinstance(law, Continuous) and law.is_exponential()


@pytree
class Link:
    """One operating point, all scalars."""

    scheme: Scheme
    log_snr: Array
    fading: Fading
    rule: Rule
    power_function: Any
    power: str = static("constant")

    @property
    def is_plain(self) -> bool:
        scheme = self.scheme
        return scheme.codewords is None and _is_plain(type(scheme), scheme.clip, scheme.log_term, self.fading)

    def with_theta(self, theta: Array) -> Self:
        return replace(self, scheme=replace(self.scheme, theta=theta))

    def with_setting(self, setting: Array) -> Self:
        return replace(self, scheme=replace(self.scheme, setting=setting, given=None))


@pytree
class Options:
    """Everything about a link that is not a broadcast number. `fading` has no parameters here."""

    fading: Fading
    rule: Rule
    power_function: UserFunction | None
    scheme: type[Scheme] = static(Ideal)
    fading_names: tuple[str, ...] = static(())
    power: str = static("constant")
    clip: bool = static(False)
    log_term: bool = static(False)

    @property
    def nodes(self) -> int:
        """About how many gains one average holds at once."""
        if isinstance(self.fading, Discrete):
            return self.fading.size
        if isinstance(self.rule, GaussLaguerre):
            return self.rule.n
        if self.power == "function" or not self.fading.smooth:
            return 4096
        return 128 if self.power == "constant" and not self.scheme.has_breaks(self.clip) else 256

    def is_plain(self, names: Collection[str]) -> bool:
        """Whether the link is plain at values of these names."""
        simple = "codewords" not in names and not self.fading_names
        return simple and _is_plain(self.scheme, self.clip, self.log_term, self.fading)

    def link(self, values: Values) -> Link:
        """The link at these values. One that a solver is to find may be missing."""
        zero = jnp.zeros_like(values["m"])
        name = self.scheme.parameter
        given = values.get(name) if name else None
        setting = zero if given is None else self.scheme.setting_of(given)
        theta, codewords = values.get("theta", zero), values.get("codewords") if name else None
        scheme = self.scheme(theta, values["m"], codewords, setting, self.clip, self.log_term, given)
        log_snr = log(values["snr"]) if "snr" in values else values.get("snr_db", zero) * NEPERS_PER_DB
        fading = self.fading.with_parameters({name: values[name] for name in self.fading_names})
        return Link(scheme, log_snr, fading, self.rule, self.power_function, self.power)


def as_flag(name: str, value: Any) -> bool:
    if is_traced(value):
        raise ValueError(f"{name} selects a formula, so it cannot be traced: make it a static argument")
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise ValueError(f"{name} = {value!r} is not valid: it must be True or False")
    return bool(value)


def choose_scheme(
    eps: Any, rate: Any, ideal: bool, optimal_by_default: bool = False
) -> tuple[type[Scheme], bool, dict[str, Any]]:
    """The scheme, whether its setting is to be optimised, and the setting if not."""
    given = {name: value for name, value in {"eps": eps, "rate": rate}.items() if value is not None}
    if not (as_flag("ideal", ideal) or given) and optimal_by_default:
        given = {"eps": "optimal"}
    if len(given) + bool(ideal) != 1:
        found = " and ".join([*given, *["ideal"] * bool(ideal)]) or "none"
        raise ValueError(f"give exactly one of eps (variable rate), rate (fixed rate) and ideal: got {found}")
    if ideal:
        return Ideal, False, {}
    [(name, value)] = given.items()
    if isinstance(value, str) and value != "optimal":
        raise ValueError(f'{name} = {value!r} is not valid: it must be "optimal" or {PARAMETERS[name].range}')
    return (SCHEMES[name], True, {}) if isinstance(value, str) else (SCHEMES[name], False, given)


def _power(power: Any, scheme: type[Scheme], log_term: bool) -> tuple[UserFunction | None, str]:
    if callable(power):
        return user_function("power", power), "function"
    if not isinstance(power, str) or power not in ("constant", "tang-zhang", "optimal"):
        raise ValueError(
            f'power = {power!r} is not valid: it must be "constant", "tang-zhang", "optimal" or a function '
            "from gain to transmit SNR"
        )
    if power == "optimal" and log_term:
        raise ValueError(
            "optimal power has no meaning with log_term: that term pays for any power above zero, so the "
            "best policy would collect it with vanishing power"
        )
    return None, "tang-zhang" if power == "optimal" and scheme is Ideal else str(power)


def describe(
    scheme: type[Scheme],
    numbers: dict[str, Any],
    *,
    fading: Fading | None = None,
    power: Any = "constant",
    clip: bool = False,
    log_term: bool = False,
    rule: Rule | None = None,
) -> tuple[Options, dict[str, Any]]:
    """Check the options, and gather the numbers with those of the fading law."""
    fading = Rayleigh() if fading is None else fading
    if not isinstance(fading, Fading):
        raise ValueError(f"fading = {fading!r} is not valid: it must be a law such as fbljax.Rayleigh()")
    if not isinstance(rule, Accurate | GaussLaguerre | None):
        raise ValueError(f"rule = {rule!r} is not valid: it must be None or fbljax.GaussLaguerre(n)")
    if isinstance(fading, Discrete) and fading.atoms().log_gains.ndim != 1:
        raise ValueError(
            "fading is a stack of measured laws, which do not broadcast: map over it with jax.vmap"
        )
    if isinstance(rule, GaussLaguerre) and isinstance(fading, Discrete):
        raise ValueError(
            f"rule = {rule} has no meaning with {fading}, which is averaged exactly by a plain sum"
        )
    numbers = numbers | fading.parameters
    if type(numbers.get("codewords")) in (int, float) and numbers["codewords"] == 1:
        del numbers["codewords"]
    clip, log_term = as_flag("clip", clip), as_flag("log_term", log_term)
    if log_term and scheme is Ideal:
        raise ValueError("log_term corrects the rate of short codes, so it has no meaning for the ideal link")
    names, bare = tuple(sorted(fading.parameters)), fading.with_parameters({})
    clip = clip and scheme is VariableRate  # no other scheme has a negative rate
    function, power = _power(power, scheme, log_term)
    return Options(bare, rule or Accurate(), function, scheme, names, power, clip, log_term), numbers


def either(**candidates: Any) -> dict[str, Any]:
    """The one argument of these that was given."""
    name = one_of(**candidates)
    return {name: candidates[name]}


def in_precision(options: Options, dtype: np.dtype) -> Options:
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, options)
