"""What the reports of `design` and `simulate` share, as text and as JSON."""

import json
import math
import textwrap
from typing import Any

from fbljax.cli.terminal import writing
from fbljax.cli.units import Units

Report = dict[str, Any]


def _scheme_text(report: Report, units: Units) -> str:
    """The choice of eps or rate, where there is one."""
    if report["eps"] is not None:
        return f"variable rate, eps {report['eps']:.5g}".removesuffix(", eps nan")
    if report["rate"] is None:
        return "ideal: Shannon's rate and no errors"
    return "fixed rate" + ("" if math.isnan(report["rate"]) else f", {units.rate_text(report['rate'])}")


def link_fields(report: Report, units: Units) -> dict[str, str]:
    law = [
        f"{name} {report[name]:g}"
        for name in ("shape", "k", "k_db", "sigma_db", "branches")
        if name in report
    ]
    count = report["codewords"]
    return {
        "scheme": _scheme_text(report, units) + ", with the log term" * report["log_term"],
        "block": f"{units.block_text()}, {count} codeword{'s' * (count != 1)}",
        "fading": ", ".join([report["fading"], *law]),
        "power": report["power"],
    }


def field_lines(fields: dict[str, str]) -> list[str]:
    return [f"  {name:<14}{text}" for name, text in fields.items()]


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(report: Report) -> str:
    """JSON has no NaN or infinity, so a number that does not exist is null."""
    return json.dumps(_finite(report), indent=2, allow_nan=False)


def show(text: str) -> None:
    with writing():
        print(text, flush=True)
