"""`design`: one link for a delay target, beside its alternatives."""

import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from fbljax.analysis.arguments import as_flag, choose_scheme, choose_traffic, describe, either
from fbljax.analysis.design.assumptions import assumptions
from fbljax.analysis.design.comparison import Design, compare
from fbljax.analysis.design.doppler import moving_law
from fbljax.analysis.design.reasons import reason
from fbljax.analysis.design.slips import warn_of_slips
from fbljax.analysis.design.targets import choose_sought
from fbljax.analysis.design.units import Units
from fbljax.analysis.doubts import CodeWarning, warn_of_doubts
from fbljax.engine.link import Options
from fbljax.model.codes.base import Code, Snr
from fbljax.model.codes.table import CodeTable
from fbljax.model.fading.base import NEPERS_PER_DB, Fading
from fbljax.model.parameters import one_number
from fbljax.model.traffic import Packets
from fbljax.numerics.arrays import on_host, xp
from fbljax.numerics.trees import is_traced

if TYPE_CHECKING:
    from fbljax.analysis.simulation.api import Simulation


class CodeInUse(NamedTuple):
    from_snr_db: float  # received, and up to the next one's
    rate: float


@dataclass(frozen=True)
class LinkDesign:
    """The result of `design`, which describes the fields."""

    solved_for: str
    arrival_rate: float
    snr_db: float
    violation: float
    feasible: bool
    reason: str | None
    theta: float
    eps: float | None
    rate: float | None
    codewords: int
    m: float
    delay: float
    bandwidth_hz: float | None
    delay_s: float | None
    arrival_bps: float | None
    best_codewords: int | None
    most_codewords_tried: int
    ideal_overpromise: float
    ideal_overpromise_db: float
    alternatives: dict[str, Design] = field(repr=False)
    check: "Simulation | None"
    scheme: str
    codes: list[CodeInUse] | None = field(repr=False)
    codeword_bits: dict[str, float] = field(repr=False, default_factory=dict)
    assumptions: str = ""


def _codes_in_use(options: Options, point: dict[str, Any]) -> list[CodeInUse]:
    """To a hundredth of a decibel, from where a codeword has a chance of one in a thousand."""
    snr_db = np.arange(-4000, 6000) / 100
    with on_host():
        service = options.link({name: np.full(1, float(x)) for name, x in point.items()}).service
        rate, backoff = np.broadcast_arrays(*service.send(Snr.from_log(xp.array(snr_db * NEPERS_PER_DB))))
    rate = np.where(backoff > -3.09, rate, 0)
    return [
        CodeInUse(float(snr_db[i]), float(rate[i]))
        for i in np.flatnonzero(np.diff(rate, prepend=0))
        if rate[i]
    ]


def _check(link: dict[str, Any], answer: Design, doppler: float | None) -> "Simulation":
    from fbljax.analysis.simulation.api import simulate

    link = {name: x for name, x in link.items() if name not in ("violation", "doppler")}
    is_set = any(isinstance(link.get(name), float) for name in ("eps", "rate"))
    theta = None if is_set and (link["power"] == "constant" or callable(link["power"])) else answer.theta
    found: dict[str, Any] = {"snr_db": answer.snr_db, "arrival_rate": answer.arrival_rate}
    return simulate(**link | found, theta=theta, doppler=doppler)


def design(
    *,
    m: float,
    delay: float,
    snr: float | None = None,
    snr_db: float | None = None,
    arrival_rate: float | None = None,
    violation: float | None = None,
    traffic: Packets | None = None,
    eps: float | str | None = None,
    rate: float | str | None = None,
    codewords: int = 1,
    fading: Fading | None = None,
    doppler: float | None = None,
    power: Any = "constant",
    code: Code | str = "normal",
    log_term: bool = False,
    bandwidth: float | None = None,
    check: bool = False,
) -> LinkDesign:
    """What `fbljax design` prints. Give two of the SNR, `arrival_rate` and `violation`; the third is found.

    The link is described as in `max_arrival_rate`, with one value for each parameter. It runs in float64.

    Args:
        doppler: the largest Doppler shift in cycles a block, of Rayleigh or Nakagami fading. The design is
            then for Clarke's model, unless `fading` has a correlation of its own.
        bandwidth: in hertz. It adds `.delay_s` and `.arrival_bps`; the arguments stay in the model's units.
        check: also simulate the answer, by Clarke's model if there is a `doppler`.

    Returns:
        `.snr_db`, `.arrival_rate` and `.violation`, of which `.solved_for` names one; `.feasible`, or else
        the `.reason`; `.theta` and `.eps` or `.rate`; `.best_codewords`, of up to `.most_codewords_tried`;
        `.alternatives`, the designs at a variable, a fixed and an adaptive rate and for the ideal link; what
        that one gains, as `.ideal_overpromise` or `.ideal_overpromise_db`; `.check`, the result of
        `simulate`; with a table of codes, `.codes`: the `rate` in use `from_snr_db` of received SNR on; the
        mean `.codeword_bits` of each alternative, of which the best needs 16; and the `.assumptions` about
        the channel and what each end knows of it, in words.

    >>> import fbljax as fbl
    >>> link = fbl.design(m=200, delay=5, violation=1e-5, arrival_rate=0.256, traffic=fbl.Periodic(bits=256))
    >>> print(f"{link.solved_for} {link.snr_db:.2f} {link.best_codewords}")
    snr_db 10.28 2
    """
    arguments = dict(locals())
    if is_traced(list(arguments.values())):
        raise ValueError(
            "design cannot run under jit, vmap or grad: use min_snr and its like for derivatives"
        )
    sought = choose_sought(arguments)
    if doppler is not None:
        doppler = one_number("doppler", doppler)
        fading = moving_law(fading, doppler)
    scheme, optimise, setting = choose_scheme(arguments, optimal_by_default=True)
    with jax.enable_x64():
        options, own = describe(
            scheme, {"fading": fading, "power": power, "code": code, "log_term": log_term}
        )
    names = ("m", "delay", "codewords", *(name for name in ("arrival_rate", "violation") if name != sought))
    numbers = {name: arguments[name] for name in names} | setting
    numbers |= {} if sought == "snr_db" else either(snr=snr, snr_db=snr_db)
    for name, value in (choose_traffic(traffic)[1] | own).items():
        one_number(name, value)
    link: dict[str, Any] = {name: one_number(name, value) for name, value in numbers.items()}
    link["codewords"] = int(link["codewords"])
    warn_of_slips(link)
    if "snr" in link:
        link["snr_db"] = 10 * math.log10(link.pop("snr"))
    link |= {str(scheme.parameter): "optimal"} if optimise else {"eps": eps} if scheme.follows_theta else {}
    link |= {"traffic": traffic, "fading": fading, "power": power, "code": code, "log_term": log_term}
    if doppler and fading is not None and "correlation" not in fading.parameters:
        link["doppler"] = doppler
    units = Units(link["m"], None if bandwidth is None else one_number("bandwidth", bandwidth))
    check = as_flag("check", check)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CodeWarning)  # only the answer's own count
        found = compare(link)
    answer = found.asked.given
    alternatives, bits = dict[str, Design](), dict[str, float]()
    for name, choice in found.schemes.items():
        alternatives |= {name: choice.given, f"{name}_best": choice.best}
        bits |= {name: choice.given_bits, f"{name}_best": choice.best_bits}
    codes = None
    if isinstance(options.code, CodeTable) and answer.feasible:
        point = {name: x for name, x in answer._asdict().items() if x is not None} | {"m": link["m"]}
        with jax.enable_x64():
            warn_of_doubts(options, point | own)
        codes = _codes_in_use(options, point)
    fields: dict[str, Any] = answer._asdict() | units.in_seconds(link["delay"], answer.arrival_rate)
    return LinkDesign(
        **fields,
        solved_for=sought,
        scheme=scheme.label,
        reason=found.obstacle and reason(found.obstacle, link, units),
        m=link["m"],
        delay=link["delay"],
        best_codewords=found.asked.best_codewords,
        most_codewords_tried=found.most_codewords,
        ideal_overpromise=found.overpromise,
        ideal_overpromise_db=found.overpromise_db,
        alternatives=alternatives | {"ideal": found.ideal},
        codes=codes,
        codeword_bits=bits,
        assumptions=assumptions(link, units),
        check=_check(link, answer, doppler) if check and answer.feasible else None,
    )
