"""The model's quantities as text in an engineer's units. One hertz carries one channel use a second."""

from dataclasses import dataclass
from typing import Any

from fbljax.model.parameters import RATE_UNITS


def _prefixed(value: float, unit: str, prefixes: dict[int, str]) -> str:
    power = max((p for p in prefixes if abs(value) >= 10.0**p * (1 - 5e-6)), default=min(prefixes))
    return f"{value / 10.0**power:.5g} {prefixes[power]}{unit}"


def seconds_text(seconds: float) -> str:
    return _prefixed(seconds, "s", {-9: "n", -6: "u", -3: "m", 0: ""})


def per_second_text(value: float, unit: str) -> str:
    return _prefixed(value, unit, {0: "", 3: "k", 6: "M", 9: "G"})


def size_text(bits: float) -> str:
    return f"{bits / 8:.10g} bytes" if bits % 8 == 0 and bits > 8 else f"{bits:.10g} bits"


@dataclass(frozen=True)
class Units:
    """Between the model's blocks and channel uses, and seconds if there is a `bandwidth` in hertz."""

    m: float
    bandwidth: float | None

    def delay_text(self, blocks: float) -> str:
        text = f"{blocks:.6g} block{'s' * (blocks != 1)}"
        return f"{seconds_text(blocks * self.m / self.bandwidth)} ({text})" if self.bandwidth else text

    def rate_text(self, rate: float, short: bool = False) -> str:
        text = f"{rate:.6g} {RATE_UNITS}"
        if not self.bandwidth:
            return text
        return per_second_text(rate * self.bandwidth, "bit/s") + ("" if short else f" ({text})")

    def shift_text(self, doppler: float) -> str:
        if not self.bandwidth:
            return f"{doppler:g} cycle{'s' * (doppler != 1)} a block"
        return per_second_text(doppler * self.bandwidth / self.m, "Hz")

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
