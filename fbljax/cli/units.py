"""Reading quantities in an engineer's units, one at a time or as an axis."""

import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import Self

import numpy as np

from fbljax.analysis.design.units import Units
from fbljax.cli.axes import flag, parse_axis
from fbljax.model.parameters import RATE_UNITS, checked

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d,.:]*)")
_LARGE = {"": 0, "k": 3, "K": 3, "M": 6, "g": 9, "G": 9}  # no "m": milli would be a slip for mega
_SMALL = {"": 0, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9}
_PER_USE = (RATE_UNITS, "bit/use", "bit/s/hz", "bps/hz", "bpcu")
_BYTES = {"": 1, "k": 1000, "K": 1000, "M": 10**6, "Ki": 1024, "Mi": 1024**2}
_SPEEDS = {"m/s": 3600, "km/h": 1000, "kmh": 1000, "kph": 1000, "mph": 1609.344}  # metres an hour
_LIGHT = 299_792_458
_PARAMETER = {"arrival": "arrival_rate", "packet": "bits", "every": "delay", "sample_time": "delay"}
_PARAMETER |= {"speed": "doppler"}  # whose range each flag has
_ONE = Decimal(1)
Factor = Callable[[str, str, str], Decimal]  # from a flag's name, its text and a unit, to the model's unit


def _split(name: str, text: str, example: str) -> tuple[Decimal, str]:
    """The number, exactly as typed, and its unit."""
    if not (found := _QUANTITY.fullmatch(text.strip().replace("−", "-"))):
        raise ValueError(f"{flag(name)} {text!r} is not understood: give one number, such as {example}")
    return Decimal(found[1]), found[2]


def _scaled(number: Decimal, unit: str, bases: tuple[str, ...], prefixes: dict[str, int]) -> Decimal | None:
    """The number in the base unit, if `unit` is a prefix, in its own case, and one of the bases."""
    for prefix, power in prefixes.items():
        if unit.startswith(prefix) and unit.removeprefix(prefix).lower() in bases:
            return number.scaleb(power)
    return None


def _refuse(name: str, text: str, unit: str, choices: str) -> ValueError:
    fault = f"has the unknown unit {unit!r}" if unit else "needs a unit"
    case = " (M is mega and m is milli)" if unit[:1] in ("m", "M") else ""
    return ValueError(f"{flag(name)} {text!r} {fault}: use {choices}{case}")


def hertz(name: str, text: str) -> float:
    number, unit = _split(name, text, "1MHz")
    if (value := _scaled(number, unit, ("hz",), _LARGE)) is None:
        raise _refuse(name, text, unit, "Hz, kHz, MHz or GHz")
    if not 1e-3 <= value <= 1e15:
        raise ValueError(f"{flag(name)} {text!r} is out of range: it must be from 0.001 Hz to 1e15 Hz")
    return float(value)


def size(name: str, text: str, unit: str) -> Decimal:
    """To bits."""
    if re.fullmatch(r"[kKM]?b", unit):
        raise ValueError(
            f"{flag(name)} {text!r} could be bits or bytes, which differ eightfold: write the unit as "
            f"{unit[:-1]}B for bytes, or as {unit[:-1]}bit for bits"
        )
    found = re.fullmatch(r"([kKM]?|[KM]i)(B|(?i:bytes?|octets?|bits?))", unit)
    if not found:
        raise _refuse(name, text, unit, "B or kB for bytes, or bit or kbit")
    return Decimal(_BYTES[found[1]] * (1 if found[2].lower().startswith("bit") else 8))


def _in_range(name: str, text: str, values: object) -> np.ndarray:
    try:
        return checked(_PARAMETER.get(name, name), values)
    except ValueError:
        if name in ("delay", "arrival", "rate"):
            raise
        raise ValueError(f"{flag(name)} {text!r} is out of range: it must be finite and above zero") from None


def quantity(name: str, text: str, factor: Factor, example: str) -> float:
    number, unit = _split(name, text, example)
    return float(_in_range(name, text, float(number * factor(name, text, unit))))


def quantities(name: str, text: str, factor: Factor) -> np.ndarray:
    """An axis whose numbers may have units. One without takes the last that is given, as in 0.5,1,2ms."""
    pieces = [[field.strip() for field in piece.split(":")] for piece in text.replace("−", "-").split(",")]
    units = [found[2] for fields in pieces for field in fields if (found := _QUANTITY.fullmatch(field))]
    last, parameter = next((unit for unit in reversed(units) if unit), ""), _PARAMETER.get(name, name)
    if not last:
        if units:
            factor(name, text, "")
        return parse_axis(parameter, text, flag(name))
    parts = []
    for fields in pieces:
        ends = range(1, min(3, len(fields))) if fields[0].lower() in ("lin", "log") else range(len(fields))
        split = {i: _split(name, fields[i], "1" + last) for i in ends}
        factors = {i: factor(name, text, unit or last) for i, (_, unit) in split.items()}
        common = next(reversed(factors.values()), _ONE)
        plain = [str(split[i][0] * (factors[i] / common)) if i in split else x for i, x in enumerate(fields)]
        _in_range(name, text, [float(number) or 1 for number, _ in split.values()])
        parts.append(parse_axis(parameter, ":".join(plain), flag(name)) * float(common))
    values = parts[0] if len(parts) == 1 else np.hstack(parts)
    if values.size <= 100_000:  # three blocks, and not 3.0000000000000004
        values = np.reshape([float(f"{x:.15g}") for x in values.ravel().tolist()], values.shape)
    return _in_range(name, text, values)


class Reader(Units):
    """Its methods with a unit are `Factor`s. `m` is NaN in a sweep over several."""

    @classmethod
    def parse(cls, m: float, text: str | None) -> Self:
        return cls(m, None if text is None else hertz("bandwidth", text))

    def _hertz(self, name: str, text: str) -> Decimal:
        if self.bandwidth is None:
            raise ValueError(f"{flag(name)} {text!r} is in seconds, so it needs --bandwidth, such as 1MHz")
        return Decimal(repr(self.bandwidth))

    def _blocks_a_second(self, name: str, text: str) -> Decimal:
        hertz = self._hertz(name, text)
        if self.m != self.m:
            raise ValueError(
                f"{flag(name)} {text!r} is another number of blocks at each --m: give one --m, or give it "
                "by the block"
            )
        return hertz / Decimal(repr(self.m))

    def time(self, name: str, text: str, unit: str) -> Decimal:
        """To blocks."""
        if (seconds := _scaled(_ONE, unit, ("s", "sec"), _SMALL)) is not None:
            return seconds * self._blocks_a_second(name, text)
        if unit.lower() not in ("block", "blocks") and (unit or self.bandwidth):
            raise _refuse(name, text, unit, "s, ms, us, ns or blocks")
        return _ONE

    def rate(self, name: str, text: str, unit: str) -> Decimal:
        """`arrival` or `rate`, to bits per channel use. A bare `rate` is in that unit, as everywhere."""
        if re.fullmatch(r"[a-zA-Z]?(B(?i:ps|/s)|(?i:bytes?/s))", unit):
            raise ValueError(
                f"{flag(name)} {text!r} reads as bytes: give bits, as in 16Mbps for 2 megabytes a second"
            )
        if (bits := _scaled(_ONE, unit, ("bps", "b/s", "bit/s", "bits/s"), _LARGE)) is not None:
            return bits / self._hertz(name, text)
        if unit.lower() not in _PER_USE and (unit or (self.bandwidth and name != "rate")):
            raise _refuse(name, text, unit, "bps, kbps, Mbps, Gbps or bit/use")
        return _ONE

    def frequency(self, name: str, text: str, unit: str) -> Decimal:
        """To cycles a block."""
        if (cycles := _scaled(_ONE, unit, ("hz",), _LARGE)) is not None:
            return cycles / self._blocks_a_second(name, text)
        if unit.lower() != "cycles/block" and (unit or self.bandwidth):
            raise _refuse(name, text, unit, "Hz, kHz or cycles/block")
        return _ONE

    def speed(self, carrier: float, name: str, text: str, unit: str) -> Decimal:
        """To the Doppler shift in cycles a block."""
        if unit.lower() not in _SPEEDS:
            raise _refuse(name, text, unit, "km/h, m/s or mph")
        return (
            Decimal(repr(carrier))
            * Decimal(str(_SPEEDS[unit.lower()]))
            / (3600 * _LIGHT)
            / self._blocks_a_second(name, text)
        )

    def parse_delay(self, text: str) -> float:
        blocks = quantity("delay", text, self.time, "1ms or 5blocks")
        if blocks < 1:
            raise ValueError(
                f"--delay {text!r} is {blocks:.4g} blocks, and nothing is decoded before its block ends: "
                f"it must be at least {self.delay_text(1)}"
            )
        warn_of_fractions(blocks)
        return blocks

    def parse_rate(self, name: str, text: str) -> float:
        return quantity(name, text, self.rate, "2Mbps or 1.5bit/use")


def warn_of_fractions(blocks: np.ndarray | float) -> None:
    if (broken := np.ravel(blocks)[(np.ravel(blocks) % 1 != 0) & (np.ravel(blocks) > 1)]).size:
        warnings.warn(
            f"{'the' if np.size(blocks) == 1 else 'a'} delay is {broken[0]:.9g} blocks, and the fraction "
            "counts as if bits left evenly during a block. If they count only when their block ends, use "
            f"--delay {int(broken[0])}blocks",
            stacklevel=3,
        )
