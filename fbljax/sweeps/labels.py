"""Names and units of what a sweep returns. Loads no JAX, so that reading and plotting results stay light."""

from collections.abc import Sequence

from fbljax.model.parameters import PARAMETERS, RATE_UNITS

FORMAT_VERSION = 1

OPTIONS = {
    "fading": "fading law",
    "traffic": "packet arrivals",
    "power": "power policy",
    "code": "code",
    "clip": "negative rates clipped",
    "log_term": "third-order term included",
    "rule": "quadrature rule",
}
_RESULTS = {
    "effective_rate": ("effective rate", RATE_UNITS),
    "converged": ("optimiser converged", "1"),
    "feasible": ("delay target can be met", "1"),
    "stable": ("mean service exceeds the traffic", "1"),
    "delay_s": ("delay bound", "s"),
    "arrival_bps": ("arrival rate", "bit/s"),
    "effective_bps": ("effective rate", "bit/s"),
}


def attributes(name: str, main: str = "effective_rate") -> dict[str, str]:
    """`long_name` and `units` of a parameter, option or result; empty for a name that is not ours.

    A gradient is that of the `main` result.
    """
    if name in OPTIONS:
        return {"long_name": OPTIONS[name]}
    if name in PARAMETERS:
        return {"long_name": PARAMETERS[name].long_name, "units": PARAMETERS[name].units}
    if name in _RESULTS:
        return {"long_name": _RESULTS[name][0], "units": _RESULTS[name][1]}
    parameter = PARAMETERS.get(name.removesuffix("_opt"))
    if parameter:
        return {"long_name": f"optimal {parameter.long_name}", "units": parameter.units}
    parameter = PARAMETERS.get(name.removeprefix("grad_"))
    if parameter:
        top = attributes(main)["units"]
        units = top if parameter.units == "1" else f"({top})/({parameter.units})".replace("(1)/", "1/")
        return {"long_name": f"derivative by {parameter.long_name}", "units": units}
    return {}


def main_results(names: Sequence[str]) -> list[str]:
    """Which of a table's columns may be the one that was solved for, the likeliest first.

    We write results after parameters, so where the traffic and the SNR both could be, their order tells.
    """
    if "delay" not in names:
        return ["effective_rate"]
    if "stable" in names or (
        "violation" in names and "feasible" not in names and _is_late(names, "violation")
    ):
        return ["violation"]
    if not {"snr_db", "arrival_rate"} <= set(names):
        return ["arrival_rate"]
    finds_snr = _is_late(names, "snr_db") and not _is_late(names, "arrival_rate")
    return ["snr_db", "arrival_rate"][:: 1 if finds_snr else -1]


def _is_late(names: Sequence[str], name: str) -> bool:
    return "codewords" in names and names.index(name) > names.index("codewords")


def is_result(name: str, main: str) -> bool:
    """Whether a column holds a result. `theta` does in a sweep over delay targets."""
    if name == "theta":
        return main != "effective_rate"
    if name == "arrival_rate" and main == "effective_rate":
        return True
    return name == main or (name not in PARAMETERS and name not in OPTIONS)
