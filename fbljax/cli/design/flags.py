"""The flags that `design` and `simulate` share. Each takes one value, and some take a unit."""

from typing import Annotated, Any

import typer


def one(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


M = Annotated[
    str, one("Complex channel uses per coherence block: a property of the channel.", "NUMBER", "--m")
]
Delay = Annotated[str, one("Delay bound, such as 1ms, 500us or 5blocks.", "TIME")]
SnrDb = Annotated[str | None, one("Mean SNR per complex symbol, in dB.", "NUMBER")]
Snr = Annotated[str | None, one("The same as a linear ratio, in place of --snr-db.", "NUMBER", "--snr")]
ARRIVAL = one("Mean traffic, such as 2Mbps or 1.5bit/use.", "RATE", "--arrival", "--arrival-rate")
Eps = Annotated[
    str | None,
    one(
        "Variable rate, at this block error probability or (the default) the best; or adaptive.",
        "NUMBER|optimal|adaptive",
    ),
]
Rate = Annotated[
    str | None,
    one("Fixed rate, in bits per channel use or as in 3Mbps, or the best.", "RATE|optimal", "--rate"),
]
Codewords = Annotated[str, one("Independent codewords per block; 1 by default.", "INTEGER")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
