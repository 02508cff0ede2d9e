"""The flags that commands share. Declarations only, so that `--help` imports nothing heavy."""

from typing import Annotated, Any

import typer


def _axis(name: str, text: str, metavar: str = "AXIS") -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Theta = Annotated[str, _axis("--theta", "QoS exponent in 1/bit, >= 0. At 0 there is no queueing constraint.")]
M = Annotated[str, _axis("--m", "Complex channel uses per coherence block, >= 1.")]
SnrDb = Annotated[str | None, _axis("--snr-db", "Mean SNR per complex symbol, in dB.")]
Snr = Annotated[str | None, _axis("--snr", "The same as a linear ratio, in place of --snr-db.")]
Eps = Annotated[
    str | None,
    _axis("--eps", "Variable rate, at this block error probability in (0, 1) or the best.", "AXIS|optimal"),
]
Rate = Annotated[
    str | None, _axis("--rate", "Fixed rate, of this many bits per channel use or the best.", "AXIS|optimal")
]
Ideal = Annotated[bool, typer.Option("--ideal", help="The ideal link: Shannon's rate and no errors.")]
Codewords = Annotated[
    str, typer.Option("--codewords", metavar="AXIS", help="Independent codewords per block.")
]
Clip = Annotated[bool, typer.Option("--clip", help="Count a negative coding rate as zero.")]
LogTerm = Annotated[bool, typer.Option("--log-term", help="Add the third-order term to the coding rate.")]
Fading = Annotated[str, typer.Option("--fading", metavar="LAW", help="Fading law: rayleigh or none.")]
Rule = Annotated[
    str,
    typer.Option(
        "--rule",
        metavar="RULE",
        help="Quadrature: accurate, or gauss-laguerre:N. With N = 100 it gives the paper's printed numbers.",
    ),
]
Out = Annotated[
    str | None, typer.Option("--out", metavar="FILE", help="Write every point to a .csv, .nc or .mat file.")
]
Plot = Annotated[
    str | None, typer.Option("--plot", metavar="FILE", help="Draw the result in a .png, .pdf or .svg file.")
]
