"""Quantities in an engineer's units. A bandwidth of one hertz carries one complex channel use a second."""

import re
import warnings
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

from fbljax.cli.axes import flag
from fbljax.model.parameters import RATE_UNITS, checked

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d,.:]*)")
_LARGE = {"": 0, "k": 3, "K": 3, "M": 6, "g": 9, "G": 9}  # no "m": milli would be a slip for mega
_SMALL = {"": 0, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9}
_PER_USE = (RATE_UNITS, "bit/use", "bit/s/hz", "bps/hz", "bpcu")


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


def _prefixed(value: float, unit: str, prefixes: dict[int, str]) -> str:
    power = max((p for p in prefixes if abs(value) >= 10.0**p * (1 - 5e-6)), default=min(prefixes))
    return f"{value / 10.0**power:.5g} {prefixes[power]}{unit}"


def seconds_text(seconds: float) -> str:
    return _prefixed(seconds, "s", {-9: "n", -6: "u", -3: "m", 0: ""})


def per_second_text(value: float, unit: str) -> str:
    return _prefixed(value, unit, {0: "", 3: "k", 6: "M", 9: "G"})


@dataclass(frozen=True)
class Units:
    """Between the model's blocks and channel uses, and seconds if there is a `bandwidth` in hertz."""

    m: float
    bandwidth: float | None

    @classmethod
    def parse(cls, m: float, text: str | None) -> Self:
        if text is None:
            return cls(m, None)
        number, unit = _split("bandwidth", text, "1MHz")
        if (hertz := _scaled(number, unit, ("hz",), _LARGE)) is None:
            raise _refuse("bandwidth", text, unit, "Hz, kHz, MHz or GHz")
        if not 1e-3 <= hertz <= 1e15:
            raise ValueError(f"--bandwidth {text!r} is out of range: it must be from 0.001 Hz to 1e15 Hz")
        return cls(m, float(hertz))

    def _hertz(self, name: str, text: str) -> Decimal:
        if self.bandwidth is None:
            raise ValueError(f"{flag(name)} {text!r} is in seconds, so it needs --bandwidth, such as 1MHz")
        return Decimal(repr(self.bandwidth))

    def parse_delay(self, text: str) -> float:
        """In blocks."""
        number, unit = _split("delay", text, "1ms or 5blocks")
        if (seconds := _scaled(number, unit, ("s", "sec"), _SMALL)) is not None:
            number = seconds * self._hertz("delay", text) / Decimal(repr(self.m))
        elif unit.lower() not in ("block", "blocks") and (unit or self.bandwidth):
            raise _refuse("delay", text, unit, "s, ms, us, ns or blocks")
        blocks = float(checked("delay", float(number)))
        if blocks < 1:
            raise ValueError(
                f"--delay {text!r} is {blocks:.4g} blocks, and nothing is decoded before its block ends: "
                f"it must be at least {self.delay_text(1)}"
            )
        if blocks % 1:
            warnings.warn(
                f"the delay is {blocks:.9g} blocks, and the fraction counts as if bits left evenly during a "
                f"block. If they count only when their block ends, use --delay {int(blocks)}blocks",
                stacklevel=2,
            )
        return blocks

    def parse_rate(self, name: str, text: str) -> float:
        """`arrival` or `rate`, in bits per channel use. A bare `rate` is in that unit, as everywhere."""
        number, unit = _split(name, text, "2Mbps or 1.5bit/use")
        if re.fullmatch(r"[a-zA-Z]?(B(?i:ps|/s)|(?i:bytes?/s))", unit):
            raise ValueError(
                f"{flag(name)} {text!r} reads as bytes: give bits, as in 16Mbps for 2 megabytes a second"
            )
        if (bits := _scaled(number, unit, ("bps", "b/s", "bit/s", "bits/s"), _LARGE)) is not None:
            number = bits / self._hertz(name, text)
        elif unit.lower() not in _PER_USE and (unit or (self.bandwidth and name != "rate")):
            raise _refuse(name, text, unit, "bps, kbps, Mbps, Gbps or bit/use")
        return float(checked("rate" if name == "rate" else "arrival_rate", float(number)))

    def delay_text(self, blocks: float) -> str:
        text = f"{blocks:.6g} block{'s' * (blocks != 1)}"
        return f"{seconds_text(blocks * self.m / self.bandwidth)} ({text})" if self.bandwidth else text

    def rate_text(self, rate: float, short: bool = False) -> str:
        text = f"{rate:.6g} {RATE_UNITS}"
        if not self.bandwidth:
            return text
        return per_second_text(rate * self.bandwidth, "bit/s") + ("" if short else f" ({text})")

    def block_text(self) -> str:
        text = f"{self.m:.10g} channel uses"
        if not self.bandwidth:
            return text
        return f"{text}, {seconds_text(self.m / self.bandwidth)} at {per_second_text(self.bandwidth, 'Hz')}"

    def in_seconds(self, delay: float, arrival_rate: float) -> dict[str, Any]:
        """The fields that a bandwidth adds to a JSON report."""
        hertz = self.bandwidth
        return {
            "bandwidth_hz": hertz,
            "delay_s": hertz and delay * self.m / hertz,
            "arrival_bps": hertz and arrival_rate * hertz,
        }
