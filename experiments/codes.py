"""The traffic under one delay target, from the ideal link down to a real code.

python -m experiments.codes [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import fbljax as fbl
from experiments import style

TARGET: dict[str, Any] = {"m": 63.5, "delay": 10, "violation": 1e-5}
CURVES: dict[str, tuple[dict[str, Any], str, str]] = {
    "ideal link": ({"ideal": True}, style.GREY, ":"),
    "converse": ({"eps": "adaptive", "code": "converse"}, style.RED, "-"),
    "achievable": ({"eps": "adaptive", "code": "achievable"}, style.GREEN, "--"),
    "normal approximation": ({"eps": "adaptive"}, style.BLUE, "-"),
    "BCH, 127 bits, hard decisions": ({"eps": "adaptive", "code": "bch:127"}, style.PURPLE, "-"),
}


def traffic(snr_db: np.ndarray) -> dict[str, xr.DataArray]:
    return {
        name: fbl.sweep(**TARGET, snr_db=snr_db, **link).arrival_rate for name, (link, *_) in CURVES.items()
    }


def draw(figure: Figure, found: dict[str, xr.DataArray]) -> None:
    left, right = figure.axes
    for name, rates in found.items():
        look: dict[str, Any] = dict(zip(("color", "linestyle"), CURVES[name][1:], strict=True))
        left.plot(rates.snr_db, rates, label=name, **look)
        right.plot(rates.snr_db, rates / found["converse"], **look)
    left.set(xlabel="mean SNR, dB", ylabel="traffic, bit/channel use", ylim=(0, None))
    right.set(xlabel="mean SNR, dB", ylabel="traffic over the converse's", ylim=(0, None))
    left.legend()
    figure.suptitle("P(delay > {delay} blocks) ≤ {violation:g}, Rayleigh fading, m = {m}".format(**TARGET))


def main(folder: str = "out") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    with style.styled_figure(panels=2) as figure:
        draw(figure, traffic(np.arange(-6.0, 15)))
        style.save(figure, Path(folder) / "codes")
        style.save_small(figure, Path(folder) / "codes_small.png")


if __name__ == "__main__":
    main(*sys.argv[1:2])
