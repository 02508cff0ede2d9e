"""`--route`: a design for each stretch of a log, at the stretch's own mean SNR and with its own fading."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import fbljax
from fbljax.analysis.series import mean_db
from fbljax.analysis.stretches import MOST_STRETCHES, equal_stretches, steady_stretches, within
from fbljax.cli.axes import flag
from fbljax.cli.code import CodeFlags
from fbljax.cli.design.request import Request, parse_request
from fbljax.cli.options import ChannelFlags
from fbljax.cli.report import Report
from fbljax.cli.terminal import progress, say
from fbljax.files.traces.reading import Log, dependence

_SOLVERS = {"arrival_rate": "max_arrival_rate", "violation": "delay_violation", "snr_db": "min_snr"}
_FEWEST_SAMPLES, _FEWEST_BLOCKS = 100, 250  # in a stretch that is found; the second for a chain
_MOST_GIVEN = 20 * MOST_STRETCHES


@dataclass(frozen=True)
class Route:
    request: Request
    sought: str
    length: int | None  # of a stretch, if the user gives it

    @cached_property
    def _code(self) -> dict[str, Any]:
        return self.request.coding.arguments()

    def stretches(self, log: Log) -> list[slice]:
        if log.no_snr and self.sought != "snr_db" and "snr_db" not in self.request.numbers:
            raise ValueError(log.no_snr)
        channel, count = self.request.channel, log.powers.size
        if self.length is None:
            blocks = math.ceil(_FEWEST_BLOCKS * max(channel.sampling[0], 1))
            return steady_stretches(log.powers, blocks if channel.flags.memory else _FEWEST_SAMPLES)
        if count // self.length > _MOST_GIVEN:
            raise ValueError(
                f"--stretch {self.length} cuts the {count:,} samples into more than {_MOST_GIVEN:,} "
                f"stretches: give at least {-(-count // _MOST_GIVEN)}"
            )
        return equal_stretches(count, self.length)

    def design(self, log: Log, stretches: list[slice]) -> Report:
        import jax

        numbers, channel = self.request.numbers, self.request.channel
        if channel.sampling[1]:
            say(channel.sampling[1])
        if doubt := dependence(replace(log, powers=within(log.powers, stretches)), channel.flags.memory):
            warnings.warn(doubt, stacklevel=1)
        own = mean_db(log.powers)
        shift = numbers.get("snr_db", math.nan if log.no_snr else own) - own
        with jax.enable_x64(), progress("Designing") as report:
            whole = self._row(log, slice(0, log.powers.size), shift)
            rows: list[Report] = []
            for part in stretches:
                report(len(rows), len(stretches))
                try:
                    rows.append(self._row(log, part, shift) if len(stretches) > 1 else whole)
                except ValueError as error:  # the link itself is valid, since the whole route has a design
                    rows.append(_place(log, part, shift) | {"design": None, "notes": [str(error)]})
        noted = [number for number, row in enumerate(rows, 1) if row["notes"] and row["design"]]
        failed = [number for number, row in enumerate(rows, 1) if not row["design"]]
        for these, kind in ((noted, ""), (failed, "no design for ")):
            if these:
                shown = ", ".join(map(str, these[:20])) + ", ..." * (len(these) > 20)
                first = f" (as in {these[0]})" * (len(these) > 1)
                message = (
                    f"{kind}stretch{'es' * (len(these) > 1)} {shown}{first}: {rows[these[0] - 1]['notes'][0]}"
                )
                warnings.warn(message, stacklevel=1)
        for note in whole["notes"] * (len(stretches) > 1):
            warnings.warn(f"the whole route: {note}", stacklevel=1)
        asked = {name: x for name, x in (numbers | self.request.load.axes).items() if name != "snr_db"}
        link = {"solved_for": self.sought, **asked, "bandwidth_hz": self.request.units.bandwidth}
        return link | {"stretches": rows, "whole": whole}

    def _row(self, log: Log, part: slice, shift: float) -> Report:
        request, row = self.request, _place(log, part, shift)
        link = request.numbers | request.load.arguments() | {"snr_db": row["snr_db"]}
        link.pop(self.sought, None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            law = log.law(request.channel.flags.memory, request.channel.sampling[0], part)
            solver = getattr(fbljax, _SOLVERS[self.sought])
            found = solver(**link, fading=law, power=request.channel.power, **self._code)
        design = {name: None if x is None else x.item() for name, x in found._asdict().items()}
        return row | {"design": design, "notes": [str(warning.message) for warning in caught]}


def _place(log: Log, part: slice, shift: float) -> Report:
    return {"first": part.start + 1, "last": part.stop, "snr_db": mean_db(log.powers[part]) + shift}


def refuse_without_route(flags: dict[str, Any]) -> None:
    if given := [
        name for name, value in flags.items() if value is not None and value is not False and value != []
    ]:
        raise ValueError(f"{flag(given[0])} describes a design for each stretch: give --route too")


def parse_route(
    flags: ChannelFlags, length: int | None, coding: CodeFlags, poisson: bool, texts: dict[str, str | None]
) -> Route:
    has_traffic = texts["arrival"] is not None or texts["every"] is not None
    if texts["m"] is None or texts["delay"] is None or not (has_traffic or texts["violation"] is not None):
        raise ValueError(
            "--route needs --m, --delay, and --violation or the traffic or both, as in --m 200 --delay 5 "
            "--violation 1e-3"
        )
    if length is not None and length < 2:
        raise ValueError(f"--stretch = {length} is out of range: it must be at least 2 samples")
    sought = "arrival_rate" if not has_traffic else "violation" if texts["violation"] is None else "snr_db"
    texts = texts | ({"codewords": "1"} if texts["codewords"] is None else {})
    return Route(parse_request(flags, coding, poisson, **texts), sought, length)
