"""What the reports of `design` and `simulate` share, as text and as JSON."""

import json
import math
import textwrap
from typing import Any

from fbljax.analysis.design.units import Units, size_text
from fbljax.cli.terminal import writing

Report = dict[str, Any]


def _scheme_text(report: Report, units: Units) -> str:
    """The choice of eps or rate, where there is one."""
    if report["adaptive"]:
        return "adaptive rate: the rate and its error follow the gain"
    if report["eps"] is not None:
        return f"variable rate, eps {report['eps']:.5g}".removesuffix(", eps nan")
    if report["rate"] is None:
        return "ideal: Shannon's rate and no errors"
    return "fixed rate" + ("" if math.isnan(report["rate"]) else f", {units.rate_text(report['rate'])}")


def traffic_fields(report: Report, units: Units) -> dict[str, str]:
    fields, bits, rate = (
        {"traffic": units.rate_text(report["arrival_rate"])},
        report["bits"],
        report["arrival_rate"],
    )
    if bits:
        gap = f" every {units.delay_text(bits / (units.m * rate))}" if rate else ""
        fields["packets"] = (
            size_text(bits) + gap + " on average, at random" * (report["traffic"] == "poisson" and rate > 0)
        )
    return fields


def link_fields(report: Report, units: Units) -> dict[str, str]:
    law = [
        f"{name} {report[name]:g}"
        for name in ("shape", "k", "k_db", "sigma_db", "branches", "correlation")
        if name in report
    ]
    if doppler := report["doppler"]:
        law[-1] += f" (for a Doppler shift of {units.shift_text(doppler)})"
    law += ["with memory"] * (report["memory"] and not law)
    count = report["codewords"]
    code = report["code"] + ("" if report["gap_db"] is None else f", with a gap of {report['gap_db']:g} dB")
    return {
        "scheme": _scheme_text(report, units) + ", with the log term" * report["log_term"],
        **({} if code == "normal" else {"code": code}),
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
