"""From the public arguments to a checked description of a link, and to the answer of a question about it."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbljax.analysis.codes import choose_code, require_offered, require_optimal_power_serves
from fbljax.engine.link import Link, Options, Power, Values
from fbljax.engine.methods.pieces import deepest_gain
from fbljax.engine.running.primitive import ask
from fbljax.engine.running.questions import Question, Results
from fbljax.engine.solvers.budgets import ConstantPower, OptimalPower, SuppliedPower, TangZhangPower
from fbljax.model.codes.base import Code
from fbljax.model.codes.normal import Normal
from fbljax.model.fading.base import Discrete, Fading
from fbljax.model.fading.laws import Rayleigh
from fbljax.model.parameters import PARAMETERS, checked, one_of, rounded
from fbljax.model.rules import Accurate, GaussLaguerre
from fbljax.model.schemes import SCHEMES, Adaptive, Ideal, Scheme
from fbljax.model.traffic import Packets, Traffic
from fbljax.numerics.functions import user_function
from fbljax.numerics.trees import is_traced, with_new_views

_POWERS = {power.name: power for power in (ConstantPower(), TangZhangPower(), OptimalPower())}
_CORRELATIONS = (0.7, 0.9, 0.97, 0.99, 0.997, 0.999)
_USE_FLOAT64 = 'pass float64 values, after jax.config.update("jax_enable_x64", True)'


def as_flag(name: str, value: Any) -> bool:
    if is_traced(value):
        raise ValueError(f"{name} selects a formula, so it cannot be traced: make it a static argument")
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise ValueError(f"{name} = {value!r} is not valid: it must be True or False")
    return bool(value)


def other_settings(keywords: dict[str, Any]) -> dict[str, Any]:
    """A function's other keywords, each of which must name the parameter of a scheme."""
    unknown = keywords.keys() - SCHEMES.keys()
    if unknown:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    return keywords


def is_adaptive(name: str, value: Any) -> bool:
    return name == "eps" and isinstance(value, str) and value == "adaptive"


def choose_scheme(
    arguments: dict[str, Any], optimal_by_default: bool = False
) -> tuple[type[Scheme], bool, dict[str, Any]]:
    """The scheme, whether its setting is to be optimised, and the setting if not."""
    arguments = arguments | other_settings(arguments.get("setting", {}))
    ideal = as_flag("ideal", arguments.get("ideal", False))
    given = {name: arguments[name] for name in SCHEMES if arguments.get(name) is not None}
    if not (ideal or given) and optimal_by_default:
        given = {"eps": "optimal"}
    if len(given) + bool(ideal) != 1:
        found = " and ".join([*given, *["ideal"] * bool(ideal)]) or "none"
        raise ValueError(f"give exactly one of eps (variable rate), rate (fixed rate) and ideal: got {found}")
    if ideal:
        return Ideal, False, {}
    [(name, value)] = given.items()
    if is_adaptive(name, value):
        return Adaptive, False, {}
    if isinstance(value, str) and value != "optimal":
        words = '"optimal", "adaptive"' if name == "eps" else '"optimal"'
        raise ValueError(f"{name} = {value!r} is not valid: it must be {words} or {PARAMETERS[name].range}")
    return (SCHEMES[name], True, {}) if isinstance(value, str) else (SCHEMES[name], False, given)


def choose_traffic(traffic: Any) -> tuple[Traffic, dict[str, Any]]:
    """The traffic, and the size of its packets among the numbers."""
    if traffic is None:
        return Traffic(), {}
    if not isinstance(traffic, Packets):
        raise ValueError(
            f"traffic = {traffic!r} is not valid: it must be fbljax.Periodic(bits=...), "
            "fbljax.Poisson(bits=...), or None for a constant flow"
        )
    return traffic, {"bits": traffic.bits}


def _power(power: Any, scheme: type[Scheme], code: Code) -> Power:
    if callable(power):
        return SuppliedPower(user_function("power", power))
    if not isinstance(power, str) or power not in _POWERS:
        raise ValueError(
            f'power = {power!r} is not valid: it must be "constant", "tang-zhang", "optimal" or a function '
            "from gain to transmit SNR"
        )
    if power == "optimal":
        require_optimal_power_serves(scheme, code)
    return _POWERS["tang-zhang" if power == "optimal" and scheme is Ideal else power]


def _slowest(fading: Fading, power: Any, rule: Any) -> float:
    """One of a few bounds on the law's correlation. Refuses what has no meaning with memory."""
    if fading.chain() is None:
        return 0.0
    if isinstance(power, str) and power == "optimal":
        raise ValueError(
            "optimal and trained power policies are known only for independent blocks: with memory, a fade "
            "is worth more power for "
            'the fades that follow it. Use "constant", "tang-zhang" or your own function'
        )
    if isinstance(rule, GaussLaguerre):
        raise ValueError(f"rule = {rule} averages independent blocks, so it has no meaning with memory")
    most = _CORRELATIONS[-1] if is_traced(fading.correlation) else np.max(fading.correlation, initial=0)
    return next((bound for bound in _CORRELATIONS if most <= bound), _CORRELATIONS[-1])


def _require_no_gain_is_needed(fading: Fading, arguments: dict[str, Any]) -> None:
    """Refuse what needs the received SNR to be the transmit SNR times a gain."""
    reason = f"{fading} is a law of the received SNR given the mean SNR, so there is no one gain"
    power = arguments.get("power", "constant")
    if not (isinstance(power, str) and power == "constant") or arguments.get("policy") is not None:
        raise ValueError(f'power control is not available: {reason} for the power to follow. Use "constant"')
    if "correlation" in fading.parameters or fading.chain() is not None:
        raise ValueError(f"memory is not available: {reason} to pass from block to block")
    if isinstance(fading, Discrete):
        raise ValueError(f"{fading} depends on the mean SNR, which only a law with a density can")


def merged(*groups: dict[str, Any]) -> dict[str, Any]:
    """The numbers of the link, its law and its code together. No two may have the same name."""
    numbers: dict[str, Any] = {}
    for group in groups:
        shared = numbers.keys() & group.keys()
        if shared:
            raise ValueError(
                f"{min(shared)} names a parameter of more than one of the link, its fading law and its code: "
                "give each its own name"
            )
        numbers |= group
    return numbers


def describe(scheme: type[Scheme], arguments: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Check the options among a public function's arguments, and gather all its numbers but the setting."""
    fading = Rayleigh() if arguments.get("fading") is None else arguments["fading"]
    rule = arguments.get("rule")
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
    code = choose_code(arguments.get("code"), as_flag("log_term", arguments.get("log_term", False)), scheme)
    clip = as_flag("clip", arguments.get("clip", False)) and scheme.may_be_negative(code)
    if fading.depends_on_snr:
        _require_no_gain_is_needed(fading, arguments)
    names = tuple(sorted(fading.parameters))
    power = _power(arguments.get("power", "constant"), scheme, code)
    slowest = _slowest(fading, arguments.get("power"), rule)
    options = Options(
        fading.with_parameters({}),
        rule or Accurate(),
        power,
        code.with_parameters({}),
        scheme,
        names,
        clip,
        slowest,
    )

    numbers = {
        name: x
        for name, x in arguments.items()
        if name in PARAMETERS and name not in (*SCHEMES, "snr", "snr_db")
    }
    if type(numbers.get("codewords")) in (int, float) and numbers["codewords"] == 1:
        del numbers["codewords"]
    if "snr" in arguments:
        numbers |= either(snr=arguments["snr"], snr_db=arguments["snr_db"])
    return options, merged(numbers, fading.parameters, code.parameters)


def either(**candidates: Any) -> dict[str, Any]:
    """The one argument of these that was given."""
    name = one_of(**candidates)
    return {name: candidates[name]}


def as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    """Check the concrete numbers, and bring all to one floating type: float32 if any is and none is wider."""
    typed = [
        x.dtype
        for x in jax.tree.leaves(numbers)
        if isinstance(getattr(x, "dtype", None), np.dtype) and not getattr(x, "weak_type", False)
    ]
    widths = [dtype.itemsize for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
    dtype = np.dtype(np.float32) if max(widths, default=8) < 8 else jnp.result_type(float)
    arrays: dict[str, Any] = {}
    for name, value in numbers.items():
        if is_traced(value):
            arrays[name] = jnp.asarray(value).astype(dtype)
            continue
        arrays[name] = rounded(name, checked(name, value), dtype, _USE_FLOAT64)
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.shape)
        raise ValueError(f"the shapes do not broadcast: {shapes}. For a grid, use fbljax.sweep") from None
    return arrays


@dataclass(frozen=True)
class _Spend(Question):
    def results(self, options: Options) -> tuple[str, ...]:
        return "spend", "budget", "affordable"

    def at_points(self, link: Link, values: Values) -> tuple:
        spend, affordable = link.power.affords(link)
        return spend, jnp.exp(link.log_snr), affordable


def require_affordable(options: Options, values: dict[str, Any]) -> None:
    """Refuse a user's power policy that overspends, unless tracing hides it."""
    channel = {name: x for name, x in values.items() if name in ("snr", "snr_db", *options.fading_names)}
    if not options.power.function or is_traced((options, channel)):
        return
    plain = Options(options.fading, options.rule, options.power, Normal(), Ideal, options.fading_names)
    results = ask(_Spend(), plain, channel | {"m": np.ones((), values["m"].dtype)})
    if is_traced(results):
        return
    spend, budget, affordable = map(np.ravel, results.values())
    if np.isnan(spend).any():
        raise ValueError("power returns a negative or undefined transmit SNR at some gain: it must be >= 0")
    if np.isinf(spend).any():
        raise ValueError(
            "power overspends the budget, or cannot be shown not to: its mean transmit SNR is inf, or comes "
            f"from gains below exp({deepest_gain(spend):.0f}), where it cannot be called"
        )
    if not affordable.all():
        worst = np.argmax(spend / budget)
        raise ValueError(
            f"power overspends the budget: its mean transmit SNR is {spend[worst]:.7g} "
            f"({10 * np.log10(spend[worst]):.2f} dB), and snr allows {budget[worst]:.7g} "
            f"({10 * np.log10(budget[worst]):.2f} dB)"
        )


def evaluate(question: Question, options: Options, numbers: dict[str, Any]) -> Results:
    """The question's results over the broadcast numbers."""
    options, values = with_new_views((options, as_arrays(numbers)))
    require_affordable(options, values)
    require_offered(options.code, values.get("rate"))
    return ask(question, options, values)
