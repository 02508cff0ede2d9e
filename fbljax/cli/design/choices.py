"""A design and its alternatives: variable or fixed rate, the best number of codewords, and the ideal link."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import fbljax
from fbljax.cli.report import Report
from fbljax.cli.units import Units

_FIRST_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 11, 16, 22, 32, 45, 64)
_SHORTEST_CODEWORD = 20  # channel uses; below it the normal approximation should not choose a design
_KINDS = {"eps": "variable_rate", "rate": "fixed_rate"}


def _solve(arguments: dict[str, Any]) -> list[Report]:
    """One design for each number of codewords."""
    import jax

    solver = fbljax.min_snr if "arrival_rate" in arguments else fbljax.max_arrival_rate
    with jax.enable_x64():
        result = solver(**arguments)._asdict()
    columns: Report = {name: arguments.get(name) for name in ("arrival_rate", "snr_db", "codewords")} | result
    rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True)
    return [dict(zip(columns, (np.asarray(x).item() for x in row), strict=True)) for row in rows]


def _merit(design: Report) -> tuple[float, ...]:
    return design["arrival_rate"], -design["snr_db"], -design["codewords"]


def _by_codewords(
    solve: Callable[[np.ndarray], list[Report]], given: int, most: int
) -> tuple[Report, Report]:
    """The design with the `given` count, and the best. All batches have one shape, so they compile once."""
    tried: dict[int, Report] = {}
    counts = [given, *(min(count, most) for count in _FIRST_COUNTS)]
    while counts:
        tried |= {row["codewords"]: row for row in solve(np.resize(counts, len(_FIRST_COUNTS) + 1))}
        best = max(tried.values(), key=_merit)
        count = best["codewords"]
        below = max((n for n in tried if n < count), default=count)
        above = min((n for n in tried if n > count), default=count)
        counts = [n for n in range(below, min(above, most)) if n not in tried]
    return tried[given], best


def why_impossible(arguments: dict[str, Any], units: Units) -> str:
    delay, violation, count = (arguments[name] for name in ("delay", "violation", "codewords"))
    eps, rate = (x if isinstance(x, float) else None for x in (arguments.get("eps"), arguments.get("rate")))
    empty = violation ** (1 / delay)  # the target allows this share of blocks to deliver nothing
    if eps is not None and eps**count >= empty * (1 - 1e-9):
        return (
            f"Decoding errors alone miss the target, at any SNR and traffic: at eps {eps:g}, everything sent "
            f"in {units.delay_text(delay)} is lost with probability {eps ** (count * delay):.3g}. Choose an "
            f"eps below {empty ** (1 / count):.3g}, more codewords or a longer delay."
        )
    if rate is not None and rate <= arguments.get("arrival_rate", 0) * (1 + 1e-9):
        return (
            f"The fixed rate, {units.rate_text(rate)}, must be above the traffic, or the queue never drains."
        )
    if "arrival_rate" in arguments:
        return (
            "No SNR up to 200 dB carries this traffic: too many blocks deliver too little, and the target "
            f"allows at most {empty:.3g} of them to deliver nothing. Try less traffic or a longer delay."
        )
    remedies = ["a higher SNR"]
    remedies += ["a lower rate"] * (rate is not None) + ["constant power"] * (
        arguments["power"] == "tang-zhang"
    )
    return (
        "At this SNR no traffic meets it: too many blocks deliver nothing, through deep fades or decoding "
        f"errors. The target allows at most {empty:.3g} of them. Try {', '.join(remedies)} or a longer delay."
    )


def compare(arguments: dict[str, Any], units: Units) -> Report:
    """The design that `arguments` ask for, and the alternatives. It takes three compilations."""
    shared = {name: x for name, x in arguments.items() if name not in ("eps", "rate", "codewords")}
    most = int(np.clip(arguments["m"] // _SHORTEST_CODEWORD, 1, _FIRST_COUNTS[-1]))
    alternatives = {}
    for name, kind in _KINDS.items():

        def solve(counts: np.ndarray, name: str = name) -> list[Report]:
            return _solve(shared | {name: arguments.get(name, "optimal"), "codewords": counts})

        alternatives[kind], alternatives[f"{kind}_best"] = _by_codewords(solve, arguments["codewords"], most)
    [ideal] = _solve(shared | {"ideal": True, "log_term": False})
    kind = _KINDS["rate" if "rate" in arguments else "eps"]
    chosen, best = alternatives[kind], alternatives[f"{kind}_best"]
    comparable, finds_snr = chosen["feasible"] and ideal["feasible"], "arrival_rate" in arguments
    return chosen | {
        "violation": arguments["violation"],
        "solved_for": "snr_db" if finds_snr else "arrival_rate",
        "reason": None if chosen["feasible"] else why_impossible(arguments, units),
        "best_codewords": best["codewords"] if best["feasible"] else None,
        "most_codewords_tried": max(most, arguments["codewords"]),
        "ideal_overpromise": (
            ideal["arrival_rate"] / chosen["arrival_rate"] - 1 if comparable and not finds_snr else math.nan
        ),
        "ideal_overpromise_db": chosen["snr_db"] - ideal["snr_db"] if comparable and finds_snr else math.nan,
        "alternatives": alternatives | {"ideal": ideal},
    }
