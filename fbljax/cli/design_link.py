"""One link in the user's units: reading it from the flags of `design` and `simulate`, and reporting on it."""

import json
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbljax._version import __version__
from fbljax.cli.axes import flag
from fbljax.cli.channel import Channel, parse_channel
from fbljax.cli.link import parse_parameters, require_one
from fbljax.cli.options import ChannelFlags
from fbljax.cli.terminal import writing
from fbljax.cli.units import Units
from fbljax.model.parameters import PARAMETERS
from fbljax.sweeps.labels import FORMAT_VERSION

Report = dict[str, Any]


def _single(axes: dict[str, Any]) -> dict[str, Any]:
    for name, values in axes.items():
        if np.size(values) != 1:
            raise ValueError(
                f"{flag(name)} takes one value here, not {np.size(values)}: for a grid use fbljax sweep"
            )
    values = {name: np.asarray(x).item() for name, x in axes.items()}
    return {
        name: int(x) if name in PARAMETERS and PARAMETERS[name].whole else x for name, x in values.items()
    }


@dataclass(frozen=True)
class Request:
    """`numbers` are the library's arguments, without those of the channel."""

    numbers: dict[str, Any]
    units: Units
    channel: Channel
    log_term: bool

    def arguments(self, *, needs_snr: bool) -> dict[str, Any]:
        """All the library's arguments. This loads JAX and reads any trace."""
        arguments = self.numbers | self.channel.arguments(needs_snr=needs_snr) | {"log_term": self.log_term}
        if "snr" in arguments:
            arguments["snr_db"] = 10 * math.log10(arguments.pop("snr"))
        return arguments

    def report(self, arguments: dict[str, Any], results: Report) -> Report:
        """The link as it was asked for, with the results added or put in place of "optimal"."""
        names = ("arrival_rate", "snr_db", "eps", "rate", "codewords", "m", "delay", "power", "log_term")
        report: Report = {name: arguments.get(name) for name in names} | results
        report |= {"fading": self.channel.law or "trace", **self.channel.parameters}
        report |= self.units.in_seconds(report["delay"], report["arrival_rate"])
        return {"format_version": FORMAT_VERSION, "fbljax_version": __version__} | report


def parse_request(flags: ChannelFlags, log_term: bool, **texts: str | None) -> Request:
    if texts["eps"] is not None and texts["rate"] is not None:
        require_one(eps=texts["eps"], rate=texts["rate"])
    if "%" in (texts.get("violation") or ""):
        raise ValueError(
            f"--violation {texts['violation']!r} must be a probability: for 99.999% in time, give 1e-5"
        )
    bandwidth, delay, arrival = (texts.pop(name) for name in ("bandwidth", "delay", "arrival"))
    rate = texts.pop("rate") if any(map(str.isdigit, texts["rate"] or "")) else None
    numbers = _single(parse_parameters(**texts))
    units = Units.parse(numbers["m"], bandwidth)
    numbers["delay"] = units.parse_delay(delay or "")
    if arrival is not None:
        numbers["arrival_rate"] = units.parse_rate("arrival", arrival)
    if rate is not None:
        numbers["rate"] = units.parse_rate("rate", rate)
    channel = parse_channel(flags)
    parameters = _single(channel.axes)
    power = parameters.pop("power")
    return Request(numbers, units, Channel(channel.flags, channel.law, parameters, power), log_term)


def scheme_text(report: Report, units: Units) -> str:
    """The choice of eps or rate, where there is one."""
    if report["eps"] is not None:
        return f"variable rate, eps {report['eps']:.5g}".removesuffix(", eps nan")
    if report["rate"] is None:
        return "ideal: Shannon's rate and no errors"
    return "fixed rate" + ("" if math.isnan(report["rate"]) else f", {units.rate_text(report['rate'])}")


def link_fields(report: Report, units: Units) -> dict[str, str]:
    law = [
        f"{name} {report[name]:g}"
        for name in ("shape", "k", "k_db", "sigma_db", "branches")
        if name in report
    ]
    count = report["codewords"]
    return {
        "scheme": scheme_text(report, units) + ", with the log term" * report["log_term"],
        "block": f"{units.block_text()}, {count} codeword{'s' * (count != 1)}",
        "fading": ", ".join([report["fading"], *law]),
        "power": report["power"],
    }


def field_lines(fields: dict[str, str]) -> list[str]:
    return [f"  {name:<14}{text}" for name, text in fields.items()]


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(report: Report) -> str:
    """JSON has no NaN or infinity, so a number that does not exist is null."""
    return json.dumps(_finite(report), indent=2, allow_nan=False)


def show(text: str) -> None:
    with writing():
        print(text, flush=True)
