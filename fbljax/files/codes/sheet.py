"""From a table of cells, whatever file it came in, to numbers by role."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from fbljax.files.codes import aff3ct
from fbljax.files.codes.found import Found
from fbljax.files.codes.modulation import UNKNOWN, agreed, modulations_in
from fbljax.files.codes.names import COUNTS, ERRORS, SNRS, is_linear, is_modulation, is_percent, roles_of
from fbljax.files.codes.settings import Settings, settings_in
from fbljax.files.results.csv_cells import Column, require_one_mark
from fbljax.files.traces.lines import is_number
from fbljax.files.traces.summaries import SUMMARY_LABEL

REMARK = "remark above"  # the label that the comments between rows make
_MOST_BITS = 12  # of a symbol


@dataclass(frozen=True)
class Sheet:
    """A list of `cells` for each of the `names`.

    The `title` and the `foot` are the lines above and below. `between` has the comments by the row that
    follows them.
    """

    names: list[str]
    cells: list[list[str]]
    lines: list[int] | None = None
    title: list[str] = field(default_factory=list)
    foot: list[str] = field(default_factory=list)
    between: dict[int, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells[0])


def places_of(names: list[str]) -> dict[str, int]:
    """The place of each role's column."""
    places: dict[str, int] = {}
    for place, role in enumerate(roles_of(names)):
        if role and places.setdefault(role, place) != place and role != "crc":
            raise ValueError(
                f"the columns {names[places[role]][:40]!r} and {names[place][:40]!r} hold the same thing: "
                "put the curves below each other, with a column k"
            )
    return places


def _refuse_summaries(sheet: Sheet) -> None:
    """A label such as `Mean` that has a whole curve to itself, as a decoder `min` may, is not one."""
    for cells in sheet.cells if sheet.lines else ():
        counts = Counter(cells)
        for cell, count in counts.items():
            is_rare = 2 * count < max(counts.values()) or count == 1
            if is_rare and SUMMARY_LABEL.fullmatch(cell) and sheet.lines:
                raise ValueError(
                    f"line {sheet.lines[cells.index(cell)]} is labelled {cell.strip()[:40]!r}, so it is no "
                    "point of a curve: remove it, or start it with #"
                )


def _numbers(sheet: Sheet, places: dict[str, int]) -> dict[str, np.ndarray]:
    columns = {}
    for role, place in places.items():
        cells = sheet.cells[place]
        if role == "crc":  # such as CRC24A or none
            cells = [(re.findall(r"\d+", cell) or ["0"])[0] for cell in cells]
        elif role in ("code_rate", "some_rate"):
            cells = list(map(_without_fraction, cells))
        columns[role] = Column(sheet.names[place][:40])
        if sheet.lines is None:
            columns[role].row = "point"
        columns[role].extend(cells, sheet.lines or range(1, len(sheet) + 1))
    require_one_mark(column for role, column in columns.items() if role not in ("code_rate", "some_rate"))
    numbers = {}
    for role, column in columns.items():
        name = sheet.names[places[role]]
        numbers[role] = column.values() / (100 if is_percent(name) else 1)
        if role in SNRS and is_linear(name):
            with np.errstate(divide="ignore", invalid="ignore"):
                numbers[role] = 10 * np.log10(numbers[role])
    return numbers


def _without_fraction(cell: str) -> str:
    parts = re.fullmatch(r"(\d{1,9}) ?/ ?([1-9]\d{0,8})", cell.strip())
    return repr(int(parts[1]) / int(parts[2])) if parts else cell


def _labels(sheet: Sheet, places: dict[str, int]) -> dict[str, np.ndarray]:
    measured = {place for role, place in places.items() if role in SNRS | ERRORS | COUNTS}
    labels = {}
    for place, name in enumerate(sheet.names):
        if place not in measured:
            key = name if name and name not in labels else f"column {place + 1}"
            labels[key] = np.array([cell.strip()[:200] for cell in sheet.cells[place]], object)
    if any(sheet.between):
        labels[REMARK] = np.full(len(sheet), "", object)
        for row, remarks in sheet.between.items():
            labels[REMARK][row:] = remarks[-1].strip()[:200]
    return labels


def _stated(sheet: Sheet, settings: Settings) -> dict[str, np.ndarray]:
    """The settings as columns. One that stands between the rows holds from there on."""
    columns = {role: np.full(len(sheet), number, float) for role, number in settings.numbers.items()}
    for row, remarks in sheet.between.items():
        for role, number in settings_in(remarks).numbers.items():
            columns.setdefault(role, np.full(len(sheet), np.nan))[row:] = number
    return columns


def _in_bits(order: np.ndarray) -> np.ndarray:
    """An order of 16 or 64 counts the points of a constellation, and so then does the rest of its column."""
    with np.errstate(divide="ignore", invalid="ignore"):
        bits = np.log2(order)
    return bits if (order > _MOST_BITS).any() and (bits == np.round(bits)).all() else order


def _modulation(found: Found) -> Found:
    """Use the column that names the modulation. Any column may, as one of `LDPC 16QAM 1/2` does."""
    for name in sorted(found.labels, key=lambda name: not is_modulation(name)):
        if name == REMARK:
            continue
        cells = found.labels[name]
        named = {cell: modulations_in(cell) for cell in set(cells)}
        if not any(named.values()) and not is_modulation(name):
            continue
        kinds = {cell: agreed(names) for cell, names in named.items()}
        order, real = np.array([kinds[cell] for cell in cells], float).T
        if all(map(is_number, named)):
            sizes = np.array([float(cell) if cell.isdecimal() else np.nan for cell in cells])
            order = np.where(_in_bits(sizes) == sizes, np.nan, _in_bits(sizes))
            real = order == 1
        known = ~np.isnan(order)
        if "order" in found.names:
            stated = found.columns["order"]
            agrees = ~known | (stated == order) | (stated == 2**order)
            found.refuse(~agrees, f"the columns {name[:40]!r} and {found.names['order']!r} disagree")
            order = np.where(known, order, stated)
            real = np.where(known, real, stated == 1)
        if np.isnan(order).any():
            unknown = next(cell for cell, kind in kinds.items() if kind is UNKNOWN)
            found.unclear["order"] = f"{unknown[:40]!r} in the column {name[:40]!r}"
        return found.having(order=order, real=real)
    return found


def interpret(sheet: Sheet) -> Found:
    _refuse_summaries(sheet)
    places = places_of(sheet.names)
    numbers = _numbers(sheet, places)
    settings = settings_in(sheet.title)
    below = settings_in(sheet.foot)
    for role, number in below.numbers.items():
        if role not in settings.unclear:
            settings.numbers.setdefault(role, number)
    remarks = sheet.title + sheet.foot
    if parameters := aff3ct.parameters_in(sheet.title):
        settings = aff3ct.settings_of(parameters, settings)
        remarks = aff3ct.remarks_of(parameters) or remarks
        sheet = replace(sheet, between={})
    columns = _stated(sheet, settings)
    for role, other in (("k", "payload"), ("payload", "k")):  # a column outweighs a title
        if role in numbers and np.ptp(numbers[role]) > 0:
            columns.pop(other, None)
    if "order" in numbers:
        columns.pop("real", None)
    columns |= numbers
    if "order" in columns:
        columns["order"] = _in_bits(columns["order"])
        columns.setdefault("real", (columns["order"] == 1).astype(float))
    found = Found(
        columns,
        names={role: sheet.names[place][:40] for role, place in places.items()},
        lines=None if sheet.lines is None else np.array(sheet.lines),
        labels=_labels(sheet, places),
        remarks=remarks,
        source="aff3ct" if parameters else "",
        unclear=settings.unclear,
    )
    return _modulation(found)
