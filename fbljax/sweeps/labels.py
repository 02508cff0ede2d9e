"""Names and units of what a sweep returns. Loads no JAX, so that reading and plotting results stay light."""

from collections.abc import Collection

from fbljax.model.parameters import PARAMETERS, RATE_UNITS

FORMAT_VERSION = 1

OPTIONS = {
    "fading": "fading law",
    "power": "power policy",
    "clip": "negative rates clipped",
    "log_term": "third-order term included",
    "rule": "quadrature rule",
}
_RESULTS = {
    "effective_rate": ("effective rate", RATE_UNITS),
    "converged": ("optimiser converged", "1"),
    "feasible": ("delay target can be met", "1"),
}


def attributes(name: str) -> dict[str, str]:
    """`long_name` and `units` of a parameter, option or result; empty for a name that is not ours."""
    if name in OPTIONS:
        return {"long_name": OPTIONS[name]}
    if name in PARAMETERS:
        return {"long_name": PARAMETERS[name].long_name, "units": PARAMETERS[name].units}
    if name in _RESULTS:
        return {"long_name": _RESULTS[name][0], "units": _RESULTS[name][1]}
    if name.endswith("_opt") and (parameter := PARAMETERS.get(name.removesuffix("_opt"))):
        return {"long_name": f"optimal {parameter.long_name}", "units": parameter.units}
    if name.startswith("grad_") and (parameter := PARAMETERS.get(name.removeprefix("grad_"))):
        units = RATE_UNITS if parameter.units == "1" else f"({RATE_UNITS})/({parameter.units})"
        return {"long_name": f"derivative by {parameter.long_name}", "units": units}
    return {}


def is_result(name: str, all_names: Collection[str]) -> bool:
    """Whether a column holds a result. `theta` does in a sweep over delay targets."""
    if name == "theta":
        return "delay" in all_names
    return name == "arrival_rate" or (name not in PARAMETERS and name not in OPTIONS)
