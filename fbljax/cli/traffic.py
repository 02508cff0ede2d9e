"""Turn the flags for the traffic into the library's arguments. Parsing loads no JAX."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import fbljax
from fbljax.cli.units import Reader, quantities, size


@dataclass(frozen=True)
class Load:
    """`axes` has any `arrival_rate` and `bits`."""

    axes: dict[str, Any]
    poisson: bool

    def arguments(self) -> dict[str, Any]:
        arguments = dict(self.axes)
        if "bits" in arguments:
            arguments["traffic"] = (fbljax.Poisson if self.poisson else fbljax.Periodic)(
                bits=arguments.pop("bits")
            )
        return arguments


def parse_load(
    units: Reader, arrival: str | None, packet: str | None, every: str | None, poisson: bool
) -> Load:
    if packet is None and (every is not None or poisson):
        raise ValueError(
            f"{'--poisson' if every is None else '--every'} describes packets: give --packet too, such as 32B"
        )
    if every is not None and arrival is not None:
        raise ValueError("give one of --every and --arrival: with --packet, each follows from the other")
    axes = {} if packet is None else {"bits": quantities("packet", packet, size)}
    if arrival is not None:
        axes["arrival_rate"] = quantities("arrival", arrival, units.rate)
    if every is not None:
        if axes["bits"].size > 1 or np.isnan(units.m):
            raise ValueError(
                "--every gives another arrival rate for each --packet and --m: give one of each, or --arrival"
            )
        axes["arrival_rate"] = axes["bits"].item() / (units.m * quantities("every", every, units.time))
    return Load(axes, poisson)
