"""Turn the flags for fading, traces and power control into the library's arguments."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import fbljax
from fbljax.cli.axes import flag
from fbljax.cli.link import parse_parameters, require_one
from fbljax.cli.memory import CORRELATION_FLAGS, parse_correlation, parse_sampling
from fbljax.cli.options import ChannelFlags
from fbljax.cli.running import require_devices
from fbljax.cli.terminal import opening, progress, say
from fbljax.cli.trace.flags import parse_reading, require_not_trace
from fbljax.cli.units import Reader

# Each law's class, the parameters of which it needs exactly one, and whether it takes branches.
_LAWS = {
    "rayleigh": ("Rayleigh", (), True),
    "none": ("NoFading", (), False),
    "nakagami": ("Nakagami", ("shape",), True),
    "rician": ("Rician", ("k", "k_db"), True),
    "lognormal": ("LogNormal", ("sigma_db",), False),
}
_TAKES = {law: (*needs, *["branches"] * branches) for law, (_, needs, branches) in _LAWS.items()}
_POLICIES = ("constant", "tang-zhang", "optimal")


@dataclass(frozen=True)
class Channel:
    """Checked flags. Nothing heavy is loaded, and no trace is read, until `arguments` is called."""

    flags: ChannelFlags
    law: str
    parameters: dict[str, Any]
    power: str | list[str]
    doppler: Any = None  # in cycles a block
    sampling: tuple[float, str] = (1.0, "")

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return self.parameters | self._shift | {"power": np.array(self.power)}

    @property
    def _shift(self) -> dict[str, Any]:
        return {} if self.doppler is None else {"doppler": self.doppler}

    def require_not_trace(self, out: str) -> None:
        require_not_trace(self.flags, "out", out)

    def arguments(self, *, needs_snr: bool) -> dict[str, Any]:
        """`fading`, `power` and any `doppler`. If the command `needs_snr`, a trace's mean is `snr_db`."""
        require_devices()
        if self.flags.trace is None:
            law = getattr(fbljax, _LAWS[self.law][0])(**self.parameters)
            return {"fading": law, "power": self.power} | self._shift
        from fbljax.files.traces.reading import NoMeanSnrWarning

        path = self.flags.trace
        with opening(path), progress("Reading"), warnings.catch_warnings():
            warnings.simplefilter("error" if needs_snr else "ignore", NoMeanSnrWarning)
            try:
                trace = fbljax.read_trace(
                    path,
                    **parse_reading(self.flags),
                    memory=self.flags.memory,
                    samples_per_block=self.sampling[0],
                )
            except NoMeanSnrWarning as error:
                raise ValueError(str(error)) from None
        mean = f"mean SNR {trace.snr_db:.6f} dB" if needs_snr else f"mean {trace.snr_db:.6f} dB (not used)"
        say(f"read {path}: {trace.count:,} samples, {trace.skipped:,} skipped, {mean}")
        if self.sampling[1]:
            say(self.sampling[1])
        return {"fading": trace.fading, "power": self.power} | ({"snr_db": trace.snr_db} if needs_snr else {})


def parse_channel(flags: ChannelFlags, units: Reader) -> Channel:
    texts = {name: getattr(flags, name) for names in _TAKES.values() for name in names}
    given = [name for name, text in texts.items() if text is not None]
    power = _parse_power(flags.power)
    if flags.trace is not None:
        if others := [name for name in CORRELATION_FLAGS if getattr(flags, name) is not None]:
            raise ValueError(
                f"{flag(others[0])} has no meaning with --trace: --memory takes that from the trace"
            )
        if others := ["fading"] * (flags.fading is not None) + given:
            raise ValueError(f"{flag(others[0])} has no meaning with --trace: the trace is the fading law")
        parse_reading(flags)
        return Channel(flags, "", {}, power, sampling=parse_sampling(flags, units))
    for name in ("column", "unit", "missing", "where", "member", "memory", "sample_time"):
        if getattr(flags, name) not in (None, False, [], ()):
            raise ValueError(f"{flag(name)} describes a trace: give --trace FILE too")

    law = "rayleigh" if flags.fading is None else flags.fading.strip().lower()
    if law not in _LAWS:
        raise ValueError(f"--fading {flags.fading!r} is not a fading law: choose from {', '.join(_LAWS)}")
    for name in given:
        if name not in _TAKES[law]:
            owners = " or ".join(owner for owner, names in _TAKES.items() if name in names)
            raise ValueError(f"{flag(name)} does not belong to --fading {law}: it needs --fading {owners}")
    if needs := _LAWS[law][1]:
        if not set(needs) & set(given):
            raise ValueError(f"--fading {law} needs {' or '.join(map(flag, needs))}")
        require_one(**{name: texts[name] for name in needs})
    correlation, doppler = parse_correlation(flags, law, units)
    memory = {} if correlation is None else {"correlation": correlation}
    return Channel(flags, law, parse_parameters(**texts) | memory, power, doppler)


def _parse_power(text: str) -> str | list[str]:
    policies = [word.strip().lower().replace("_", "-") for word in text.split(",")]
    if not set(policies) <= set(_POLICIES):
        raise ValueError(
            f"--power {text!r} is not a policy: choose from {', '.join(_POLICIES)}, or join several by commas"
        )
    return policies if len(policies) > 1 else policies[0]
