"""A design and its alternatives: each scheme, the best number of codewords, and the ideal link."""

import math
from collections.abc import Collection
from enum import Enum, auto
from typing import Any, NamedTuple

import jax
import numpy as np

from fbljax.analysis.codes import named_code
from fbljax.analysis.design.doppler import for_solver
from fbljax.analysis.design.payloads import codeword_bits
from fbljax.analysis.design.targets import delay_violation, max_arrival_rate, min_snr
from fbljax.model.parameters import PARAMETERS

SHORTEST_CODEWORD = 20  # channel uses; below it the normal approximation should not choose a design
FEWEST_BITS = 16  # in a codeword, on average; no real code is that small, so it never counts as best

_FIRST_COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 11, 16, 22, 32, 45, 64)
_ENDLESS = 1e9  # blocks: a target that this delay cannot meet is beyond the link's mean service
_ROUNDING = 1e-9
_SOLVERS = {"arrival_rate": max_arrival_rate, "snr_db": min_snr, "violation": delay_violation}


class Design(NamedTuple):
    arrival_rate: float
    snr_db: float
    codewords: int | None  # None for the ideal link
    theta: float
    eps: float | None
    rate: float | None
    feasible: bool
    violation: float


class Choice(NamedTuple):
    """One scheme, with the given number of codewords and with the best, and the bits in a codeword of each.

    If no number can be the best, `best` is the design for one codeword.
    """

    given: Design
    best: Design
    given_bits: float
    best_bits: float

    @property
    def best_codewords(self) -> int | None:
        return self.best.codewords if self.best_bits >= FEWEST_BITS else None


class Cause(Enum):
    SLOW_RATE = auto()  # the fixed rate is not above the traffic
    PACKET = auto()  # one packet takes too long, however rare they are
    OVERLOAD = auto()  # no delay is long enough
    ERRORS = auto()  # at the given eps, decoding errors alone miss the target
    OUTAGES = auto()  # too many blocks deliver too little


class Obstacle(NamedTuple):
    """Why a target is impossible."""

    cause: Cause
    empty_share: float  # of the blocks, that the target allows to deliver nothing
    eps_limit: float  # at which decoding errors alone empty that share
    all_lost: float  # the chance that a given eps loses everything sent within the delay, or else 0


class Comparison(NamedTuple):
    asked: Choice
    schemes: dict[str, Choice]  # among them the one asked for
    ideal: Design
    most_codewords: int  # that could be the best
    obstacle: Obstacle | None
    overpromise: float  # the ideal link's extra traffic as a fraction, where the SNR is given; or else NaN
    overpromise_db: float  # the SNR that the ideal link saves, where the traffic is given; or else NaN


def _sought(arguments: dict[str, Any]) -> str:
    return next(name for name in _SOLVERS if name not in arguments)


def _solve(arguments: dict[str, Any]) -> list[Design]:
    """One design for each number of codewords."""
    solver: Any = _SOLVERS[_sought(arguments)]
    with jax.enable_x64():
        known = arguments | solver(**for_solver(solver, arguments))._asdict()
    if "stable" in known:
        known["feasible"] = np.asarray(known["violation"]) < 1
    columns: list[Any] = [known.get(name) for name in Design._fields]
    rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, columns)), strict=True)
    return [Design(*(np.asarray(x).item() for x in row)) for row in rows]


def _is_dear(arguments: dict[str, Any]) -> bool:
    has_memory = arguments.get("fading") is not None and arguments["fading"].chain() is not None
    return has_memory or "doppler" in arguments or named_code(arguments.get("code", "normal")).cost > 1


def _solve_counts(arguments: dict[str, Any], counts: list[int]) -> dict[int, Design]:
    """The first few of `counts`. All batches have one shape, so they compile once."""
    batch = np.unique(counts) if _is_dear(arguments) else np.resize(counts, len(_FIRST_COUNTS) + 1)
    return dict(zip(batch.tolist(), _solve(arguments | {"codewords": batch}), strict=True))


def _bits(arguments: dict[str, Any], designs: dict[int, Design]) -> dict[int, float]:
    """In a codeword of each design, or NaN if it is not feasible."""
    if not any(design.feasible for design in designs.values()):
        return dict.fromkeys(designs, math.nan)
    counts = np.resize(list(designs), len(_FIRST_COUNTS) + 1)  # one shape, to compile once
    found = [[getattr(designs[n], name) for n in counts] for name in ("snr_db", "eps", "rate")]
    bits = codeword_bits(arguments | {"codewords": counts}, *found)
    return {int(n): float(x) if designs[n].feasible else math.nan for n, x in zip(counts, bits, strict=True)}


def _next_counts(tried: Collection[int], best: int, searched: int, is_dear: bool) -> list[int]:
    """Those between the best and its tried neighbours; or, if each is dear, the far end and then halves."""
    below = max((n for n in tried if n < best), default=best)
    above = min((n for n in tried if n > best), default=best)
    if not is_dear:
        counts = [*range(below, min(above, searched))]
    else:
        counts = [searched - 1, searched] if above == best else [(below + best) // 2, (best + above) // 2]
    return [n for n in counts if 0 < n <= searched and n not in tried]


def _choose(arguments: dict[str, Any], searched: int, most: int) -> Choice:
    """Counts are searched up to `searched`. The given one is a candidate too if it is at most `most`."""
    tried: dict[int, Design] = {}
    bits: dict[int, float] = {}
    first = _FIRST_COUNTS[:2] if _is_dear(arguments) else _FIRST_COUNTS
    counts = [arguments["codewords"], *(min(count, searched) for count in first)]
    while counts:
        batch = _solve_counts(arguments, counts)
        tried |= batch
        bits |= _bits(arguments, batch)
        best = max(
            (n for n in tried if n <= most and bits[n] >= FEWEST_BITS),
            key=lambda n: (tried[n].arrival_rate, -tried[n].snr_db, -tried[n].violation, -n),
            default=1,
        )
        counts = _next_counts(tried, best, searched, _is_dear(arguments))
    given = arguments["codewords"]
    return Choice(tried[given], tried[best], bits[given], bits[best])


def _obstacle(arguments: dict[str, Any]) -> Obstacle:
    delay, count, traffic = arguments["delay"], arguments["codewords"], arguments.get("traffic")
    eps, rate = (x if isinstance(x, float) else None for x in (arguments.get("eps"), arguments.get("rate")))
    empty = arguments.get("violation", 1) ** (1 / delay)
    listed = getattr(named_code(arguments.get("code", "normal")), "rates", [0])[-1]
    most = rate or listed or math.log2(1 + 10 ** (PARAMETERS["snr_db"].high / 10))

    def works(**changes: Any) -> bool:
        return _solve_counts(arguments | changes, [count])[count].feasible

    if rate is not None and rate <= arguments.get("arrival_rate", 0) * (1 + _ROUNDING):
        cause = Cause.SLOW_RATE
    elif traffic and (traffic.bits >= delay * arguments["m"] * most or works(traffic=None)):
        cause = Cause.PACKET
    elif not works(delay=max(delay, _ENDLESS), traffic=None):
        cause = Cause.OVERLOAD
    else:
        cause = Cause.ERRORS if eps is not None and eps**count >= empty * (1 - _ROUNDING) else Cause.OUTAGES
    return Obstacle(cause, empty, empty ** (1 / count), (eps or 0) ** (count * delay))


def compare(arguments: dict[str, Any]) -> Comparison:
    """`arguments` are those of one of the three solvers, with one value each and any SNR as `snr_db`.

    They may hold a `doppler` too, beside a law that has no correlation of its own.
    """
    shared = {name: x for name, x in arguments.items() if name not in ("eps", "rate", "codewords")}
    count, fitting = arguments["codewords"], max(int(arguments["m"] // SHORTEST_CODEWORD), 1)
    searched = min(fitting, _FIRST_COUNTS[-1])
    most = count if searched < count <= fitting else searched
    is_adaptive = arguments.get("eps") == "adaptive"
    settings = {
        "variable_rate": {"eps": "optimal" if is_adaptive else arguments.get("eps", "optimal")},
        "fixed_rate": {"rate": arguments.get("rate", "optimal")},
    }
    settings |= {} if shared.get("power") == "optimal" else {"adaptive_rate": {"eps": "adaptive"}}
    schemes = {name: shared | setting | {"codewords": count} for name, setting in settings.items()}
    choices = {name: _choose(scheme, searched, most) for name, scheme in schemes.items()}
    [ideal] = _solve(shared | {"ideal": True, "code": "normal", "log_term": False})
    asked = "fixed_rate" if "rate" in arguments else "adaptive_rate" if is_adaptive else "variable_rate"
    sought = _sought(arguments)
    given = choices[asked].given
    compared = sought if given.feasible and ideal.feasible else None
    return Comparison(
        asked=choices[asked],
        schemes=choices,
        ideal=ideal,
        most_codewords=most,
        obstacle=None if given.feasible else _obstacle(schemes[asked]),
        overpromise=ideal.arrival_rate / given.arrival_rate - 1 if compared == "arrival_rate" else math.nan,
        overpromise_db=given.snr_db - ideal.snr_db if compared == "snr_db" else math.nan,
    )
