"""The flags that commands share. Declarations only, so that `--help` imports nothing heavy."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer


def _flag(name: str, text: str, metavar: str = "AXIS") -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Theta = Annotated[
    str | None, _flag("--theta", "QoS exponent in 1/bit, >= 0. At 0 there is no queueing constraint.")
]
Delay = Annotated[
    str | None, _flag("--delay", "Delay bound, such as 5 (blocks) or 1ms, in place of --theta.")
]
Violation = Annotated[str | None, _flag("--violation", "The allowed chance of a longer delay, in (0, 1).")]
Arrival = Annotated[
    str | None,
    typer.Option(
        "--arrival", "--arrival-rate", metavar="AXIS", help="Mean traffic, such as 1.5 (bit/use) or 2Mbps."
    ),
]
Packet = Annotated[str | None, _flag("--packet", "Packets of this size, such as 32B or 256bit.", "SIZE")]
Every = Annotated[
    str | None, _flag("--every", "The time between packets, such as 1ms, in place of --arrival.", "TIME")
]
Poisson = Annotated[bool, typer.Option("--poisson", help="Packets come at random times, not periodically.")]
Bandwidth = Annotated[
    str | None,
    _flag(
        "--bandwidth", "Such as 1MHz or 180kHz. One hertz is one complex channel use a second.", "FREQUENCY"
    ),
]
M = Annotated[str, _flag("--m", "Complex channel uses per coherence block, >= 1.")]
SnrDb = Annotated[str | None, _flag("--snr-db", "Mean SNR per complex symbol, in dB.")]
Snr = Annotated[str | None, _flag("--snr", "The same as a linear ratio, in place of --snr-db.")]
Eps = Annotated[
    str | None,
    _flag(
        "--eps",
        "Variable rate, at this block error probability in (0, 1) or the best; or adaptive.",
        "AXIS|optimal|adaptive",
    ),
]
Rate = Annotated[
    str | None, _flag("--rate", "Fixed rate, of this many bits per channel use or the best.", "AXIS|optimal")
]
Ideal = Annotated[bool, typer.Option("--ideal", help="The ideal link: Shannon's rate and no errors.")]
Codewords = Annotated[
    str, typer.Option("--codewords", metavar="AXIS", help="Independent codewords per block.")
]
Clip = Annotated[bool, typer.Option("--clip", help="Count a negative coding rate as zero.")]
Rule = Annotated[
    str,
    typer.Option(
        "--rule",
        metavar="RULE",
        help="Quadrature: accurate, or gauss-laguerre:N. With N = 100 it gives the paper's printed numbers.",
    ),
]
Out = Annotated[
    str | None,
    _flag(
        "--out", "Write every point to a .csv, .nc or .mat file, or to a .zarr store that resumes.", "FILE"
    ),
]
Dtype = Annotated[
    str, typer.Option("--dtype", metavar="TYPE", help="float64, or float32 for a GPU with slow float64.")
]
Backend = Annotated[
    str,
    typer.Option("--backend", metavar="NAME", help="jax compiles, numpy starts at once, auto goes by size."),
]
Workers = Annotated[int | None, _flag("--workers", "Compute in this many local Dask processes.", "N")]
Scheduler = Annotated[
    str | None, _flag("--scheduler", "Compute on the workers of this Dask scheduler.", "ADDRESS")
]
Plot = Annotated[
    str | None, typer.Option("--plot", metavar="FILE", help="Draw the result in a .png, .pdf or .svg file.")
]


Column = Annotated[
    str | None, _flag("--column", "The trace's column, key or variable, by name or by number from 1.", "NAME")
]
Unit = Annotated[str | None, _flag("--unit", "The trace's unit: db, linear (power) or amplitude.", "UNIT")]
Missing = Annotated[
    list[str] | None,
    _flag("--missing", "What the trace has for no reading, such as 0 or -125,128; or none.", "CODES"),
]
Where = Annotated[
    list[str] | None,
    _flag(
        "--where", "Keep only the trace's rows with this value, as in rnti=1. May be repeated.", "NAME=VALUE"
    ),
]
Member = Annotated[
    str | None, _flag("--member", "The trace's file in an archive, or its sheet in a workbook.", "NAME")
]
Memory = Annotated[
    bool, typer.Option("--memory", help="Fit a Markov chain to the trace, so that its fades last.")
]
SampleTime = Annotated[
    str | None, _flag("--sample-time", "With --memory, the time between samples; by default a block.", "TIME")
]
Power = Annotated[
    str, _flag("--power", "Power policy: constant (the default), tang-zhang, optimal, or a list.", "POLICY")
]


@dataclass(frozen=True)
class ChannelFlags:
    """The fading law or trace, and the power policy. A command takes them all through `with_groups`."""

    fading: Annotated[
        str | None,
        _flag("--fading", "Fading law: rayleigh (the default), none, nakagami, rician or lognormal.", "LAW"),
    ] = None
    shape: Annotated[str | None, _flag("--shape", "Nakagami shape, >= 0.5. At 1 it is Rayleigh.")] = None
    k: Annotated[str | None, _flag("--k", "Rician ratio of line-of-sight to scattered power, >= 0.")] = None
    k_db: Annotated[str | None, _flag("--k-db", "The same in dB, in place of --k.")] = None
    sigma_db: Annotated[str | None, _flag("--sigma-db", "Lognormal standard deviation, in dB.")] = None
    branches: Annotated[
        str | None, _flag("--branches", "Receive branches, combined by maximal ratio. The SNR is per branch.")
    ] = None
    correlation: Annotated[
        str | None, _flag("--correlation", "Of the fading from one block to the next, from 0 to 0.999.")
    ] = None
    doppler: Annotated[
        str | None,
        _flag("--doppler", "The largest Doppler shift, such as 100Hz, for Clarke's model.", "FREQUENCY"),
    ] = None
    speed: Annotated[
        str | None,
        _flag("--speed", "Such as 30km/h or 10m/s. With --carrier, it sets the Doppler shift.", "SPEED"),
    ] = None
    carrier: Annotated[
        str | None, _flag("--carrier", "The carrier frequency, such as 3.5GHz.", "FREQUENCY")
    ] = None
    trace: Annotated[
        str | None,
        _flag("--trace", "A log of measured SNR samples, in place of --fading.", "FILE"),
    ] = None
    column: Column = None
    unit: Unit = None
    missing: Missing = None
    where: Where = None
    member: Member = None
    memory: Memory = False
    sample_time: SampleTime = None
    power: Power = "constant"
