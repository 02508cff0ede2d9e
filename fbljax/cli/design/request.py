"""One link in the user's units, read from the flags of `design` and `simulate`."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fbljax._version import __version__
from fbljax.analysis.design.slips import warn_of_slips
from fbljax.analysis.design.units import Units
from fbljax.cli.axes import flag
from fbljax.cli.channel import Channel, parse_channel
from fbljax.cli.code import CodeFlags, Coding, parse_code
from fbljax.cli.link import parse_parameters, require_one
from fbljax.cli.options import ChannelFlags
from fbljax.cli.report import Report
from fbljax.cli.traffic import Load, parse_load
from fbljax.cli.units import Reader
from fbljax.model.parameters import PARAMETERS
from fbljax.sweeps.labels import FORMAT_VERSION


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
    """`numbers` are the library's arguments, without those of the traffic and the channel."""

    numbers: dict[str, Any]
    units: Units
    load: Load
    channel: Channel
    coding: Coding

    def arguments(self, *, needs_snr: bool) -> dict[str, Any]:
        """All the library's arguments. This loads JAX and reads any trace."""
        arguments = self.numbers | self.channel.arguments(needs_snr=needs_snr) | self.load.arguments()
        if "snr" in arguments:
            arguments["snr_db"] = 10 * math.log10(arguments.pop("snr"))
        return arguments | self.coding.arguments()

    def _correlation(self, report: Report) -> float:
        """That of the chain which stood in for the Doppler shift."""
        from fbljax.analysis.design.doppler import chains

        return float(chains(report | {"violation": report.get("bound", report["violation"])})[0])

    def report(self, arguments: dict[str, Any], results: Report) -> Report:
        """The link as it was asked for, with the results added or put in place of "optimal"."""
        names = ("arrival_rate", "snr_db", "eps", "rate", "codewords", "m", "delay", "power", "log_term")
        report: Report = {name: arguments.get(name) for name in names} | results
        report |= {
            "gap_db": None,
            **_single(self.coding.axes),
            "adaptive": arguments.get("eps") == "adaptive",
        }
        channel, bits = self.channel, self.load.axes.get("bits")
        report |= {"fading": channel.law or "trace", **channel.parameters, "doppler": channel.doppler}
        report["memory"] = channel.flags.memory or bool(channel.doppler or report.get("correlation"))
        report |= {
            "traffic": "poisson" if self.load.poisson else "periodic" if bits else "constant",
            "bits": bits,
        }
        if channel.doppler:
            report["correlation"] = self._correlation(report)
        report |= self.units.in_seconds(report["delay"], report["arrival_rate"])
        return {"format_version": FORMAT_VERSION, "fbljax_version": __version__} | report


def parse_request(flags: ChannelFlags, code: CodeFlags, poisson: bool, **texts: str | None) -> Request:
    if texts["eps"] is not None and texts["rate"] is not None:
        require_one(eps=texts["eps"], rate=texts["rate"])
    if "%" in (texts.get("violation") or ""):
        raise ValueError(
            f"--violation {texts['violation']!r} must be a probability: for 99.999% in time, give 1e-5"
        )
    names = ("bandwidth", "delay", "arrival", "packet", "every")
    bandwidth, delay, arrival, packet, every = (texts.pop(name) for name in names)
    rate = texts.pop("rate") if any(map(str.isdigit, texts["rate"] or "")) else None
    numbers = _single(parse_parameters(**texts))
    units = Reader.parse(numbers["m"], bandwidth)
    numbers["delay"] = units.parse_delay(delay or "")
    if arrival is not None:
        units.parse_rate("arrival", arrival)  # one value
    if rate is not None:
        numbers["rate"] = units.parse_rate("rate", rate)
    warn_of_slips(numbers)
    load, channel = parse_load(units, arrival, packet, every, poisson), parse_channel(flags, units)
    if "bits" in load.axes:
        _single({"packet": load.axes["bits"]} | ({"every": load.axes["arrival_rate"]} if every else {}))
    parameters, coding = _single(channel.axes), parse_code(code)
    _single(coding.axes)
    doppler = parameters.pop("doppler", None)
    channel = replace(channel, power=parameters.pop("power"), parameters=parameters, doppler=doppler)
    return Request(numbers, units, replace(load, axes=_single(load.axes)), channel, coding)
