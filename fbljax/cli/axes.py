"""Axis syntax: a comma list of numbers, MATLAB ranges, `lin:START:STOP:COUNT` and `log:START:STOP:COUNT`."""

import math
import sys
import warnings
from fractions import Fraction

import numpy as np

from fbljax.model.parameters import checked

MAX_VALUES = 10_000_000
_SYNTAX = "a number, a comma list, START:STEP:STOP, lin:START:STOP:COUNT or log:START:STOP:COUNT"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_axis(name: str, text: str, source: str | None = None) -> np.ndarray:
    """The values of parameter `name`, checked against its range. A lone number has no dimension.

    Messages say that the text came from `source`, by default the parameter's own flag.
    """
    pieces = text.replace("−", "-").lower().split(",")
    try:
        if not text.strip():
            raise ValueError(f"the axis is empty: give {_SYNTAX}")
        parts: list[np.ndarray] = []
        for piece in pieces:
            fields = [field.strip() for field in piece.split(":")]
            parts.append(_piece(fields))
            if doubt := _doubt(fields, parts[-1]):
                warnings.warn(f"{source or flag(name)} {piece.strip()!r} {doubt}", stacklevel=2)
            _check_count(sum(part.size for part in parts))
    except ValueError as error:
        shown = text if len(text) <= 60 else text[:57] + "..."
        raise ValueError(f"{source or flag(name)} {shown!r}: {error}") from None
    return checked(name, parts[0] if len(parts) == 1 else np.hstack(parts))


def _piece(fields: list[str]) -> np.ndarray:
    match fields:
        case ["lin" | "log" as kind, start, stop, count]:
            return (_linear if kind == "lin" else _logarithmic)(_exact(start), _exact(stop), _count(count))
        case ["lin" | "log" as kind, *_]:
            raise ValueError(f"write {kind}:START:STOP:COUNT, such as {kind}:0.001:1:20")
        case [number]:
            return np.array(_number(number))
        case [start, stop]:
            return _range(_exact(start), Fraction(1), _exact(stop))
        case [start, step, stop]:
            return _range(_exact(start), _exact(step), _exact(stop))
    raise ValueError(f"an axis is {_SYNTAX}")


def _doubt(fields: list[str], values: np.ndarray) -> str | None:
    """Why a range may not be what was meant."""
    if len(fields) not in (2, 3):
        return None
    start, *middle, stop = map(_exact, fields)
    is_short = values[-1] != float(stop)
    gives = (
        f"gives only {values[0]:g}"
        if values.size == 1
        else f"gives {values.size:,} values, the last {values[-1]:g}"
    )
    if middle and stop and (is_short or values.size <= 2) and (middle[0] - start) / stop >= values.size:
        swapped = ":".join([fields[0], fields[2], fields[1]])
        return f"{gives}: the order is START:STEP:STOP, not Python's. Did you mean {swapped}?"
    if is_short and not middle:
        kind = "log" if start > 0 else "lin"
        return f"{gives}, as START:STOP steps by 1. To span the range, write {kind}:{':'.join(fields)}:COUNT"
    return f"{gives}, as one STEP passes STOP" if is_short and values.size == 1 else None


def _number(text: str) -> float:
    try:
        return float(text) + 0.0  # no negative zero
    except ValueError:
        raise ValueError(f"{text[:30]!r} is not a number: an axis is {_SYNTAX}") from None


def _exact(text: str) -> Fraction:
    """The decimal as typed, so that three steps of 0.1 make 0.3."""
    number = _number(text)
    if not abs(number) <= 1e300:
        raise ValueError(f"{text[:30]!r} cannot be part of a range: it must be finite and at most 1e300")
    return Fraction(repr(number))


def _count(text: str) -> int:
    count = _number(text)
    if not (count >= 1 and count.is_integer()):
        raise ValueError(f"COUNT = {count:g} is out of range: it must be an integer from 1 to {MAX_VALUES:,}")
    _check_count(int(count))
    return int(count)


def _check_count(count: int) -> None:
    if count > MAX_VALUES:
        size = f"{count:,} values ({count / 2**27:,.1f} GiB)" if count < 10**18 else "over 1e18 values"
        raise ValueError(f"the axis has {size}, and at most {MAX_VALUES:,} are allowed")


def _range(start: Fraction, step: Fraction, stop: Fraction) -> np.ndarray:
    """As in MATLAB, STOP is included if a whole number of steps reaches it to within rounding."""
    if step == 0:
        raise ValueError("STEP must not be zero; the order is START:STEP:STOP")
    steps = (stop - start) / step
    rounding = 2 * Fraction(sys.float_info.epsilon) * max(abs(start), abs(stop))
    reached = abs(start + round(steps) * step - stop) <= rounding
    count = (round(steps) if reached else math.floor(steps)) + 1
    if count < 1:
        raise ValueError("the axis is empty, as STEP leads away from STOP; the order is START:STEP:STOP")
    _check_count(count)
    values = _progression(start, step, count)
    if reached:
        values[-1] = stop
    return values


def _linear(start: Fraction, stop: Fraction, count: int) -> np.ndarray:
    if count == 1 and start != stop:
        raise ValueError(
            "COUNT = 1 cannot hold both START and STOP: give one number, or a COUNT of 2 or more"
        )
    return _progression(start, (stop - start) / max(count - 1, 1), count)


def _progression(start: Fraction, step: Fraction, count: int) -> np.ndarray:
    scale = math.lcm(start.denominator, step.denominator)
    if math.ceil(1 + abs(start) + count * abs(step)) * scale < 2**53:  # exact, so one division rounds once
        return (int(start * scale) + int(step * scale) * np.arange(count, dtype=np.int64)) / scale
    return np.linspace(float(start), float(start + (count - 1) * step), count)


def _logarithmic(start: Fraction, stop: Fraction, count: int) -> np.ndarray:
    if start <= 0 or stop <= 0:
        raise ValueError(
            "START and STOP are values, not exponents, and must be above zero: for instance log:1e-4:1:40, "
            "or 0,log:1e-4:1:40 to include zero"
        )
    if count == 1:
        return _linear(start, stop, count)
    values = np.geomspace(float(start), float(stop), count)
    if count <= 100_000:  # give 0.001 and 8 where rounding left 0.0009999999999999998 and 7.999999999999999
        short = np.array([float(f"{value:.6g}") for value in values.tolist()])
        values = np.where(np.abs(short - values) <= 1e-14 * values, short, values)
    return values
