"""The flags that give the fading a memory, and what they assume."""

import functools

import numpy as np

from fbljax.cli.axes import flag, parse_axis
from fbljax.cli.options import ChannelFlags
from fbljax.cli.units import Reader, hertz, quantities, quantity
from fbljax.model.fading.clarke import require_fast_enough

CORRELATION_FLAGS = ("correlation", "doppler", "speed", "carrier")


def parse_correlation(
    flags: ChannelFlags, law: str, units: Reader
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The correlation, or else the Doppler shift in cycles a block, if either is given."""
    if (flags.speed is None) != (flags.carrier is None):
        raise ValueError("--speed and --carrier make one Doppler shift: give both, such as 30km/h and 3.5GHz")
    given = [flag(name) for name in CORRELATION_FLAGS[:3] if getattr(flags, name) is not None]
    if not given:
        return None, None
    if len(given) > 1:
        raise ValueError(f"give one of --correlation, --doppler and --speed: got {' and '.join(given)}")
    laws = ("rayleigh", "nakagami", *["lognormal"] * (flags.correlation is not None))
    if law not in laws:
        raise ValueError(
            f"{given[0]} does not belong to --fading {law}: it needs --fading {' or '.join(laws)}"
        )
    if flags.correlation is not None:
        return parse_axis("correlation", flags.correlation), None
    if flags.doppler is not None:
        doppler = quantities("doppler", flags.doppler, units.frequency)
    else:
        speed = functools.partial(units.speed, hertz("carrier", str(flags.carrier)))
        doppler = quantities("speed", str(flags.speed), speed)
    require_fast_enough(float(doppler.min()))
    return None, doppler


def parse_sampling(flags: ChannelFlags, units: Reader) -> tuple[float, str]:
    """The samples of a trace in a block, and what is assumed for them."""
    if not flags.memory:
        if flags.sample_time is not None:
            raise ValueError("--sample-time has no meaning for independent blocks: give --memory too")
        return 1.0, ""
    if flags.sample_time is None:
        return (
            1.0,
            "each sample is taken for one block: if they are further apart or closer, give --sample-time",
        )
    blocks = quantity("sample_time", flags.sample_time, units.time, "10ms")
    if blocks > 1:
        return 1 / blocks, (
            f"samples are {units.delay_text(blocks)} apart, so the channel is assumed to stay near each "
            "one's level for that long on average. Any fades between samples are unseen, and would make the "
            "link worse"
        )
    return 1 / blocks, "" if blocks == 1 else (
        f"a block spans {1 / blocks:.4g} samples, and is assumed to have the gain of one of them throughout"
    )
