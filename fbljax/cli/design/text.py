"""A design as text for people."""

import math

from fbljax.analysis.design.api import LinkDesign
from fbljax.analysis.design.comparison import FEWEST_BITS, SHORTEST_CODEWORD
from fbljax.analysis.design.units import Units
from fbljax.cli.report import Report, field_lines, link_fields, paragraph, traffic_fields
from fbljax.cli.simulate.text import results_of as run_report
from fbljax.cli.simulate.text import verdict

_COLUMNS = {"snr_db": "SNR", "arrival_rate": "traffic", "violation": "violation"}


def results_of(found: LinkDesign) -> Report:
    alternatives = {name: design._asdict() for name, design in found.alternatives.items()}
    return vars(found) | {
        "alternatives": alternatives,
        "codes": None if found.codes is None else [code._asdict() for code in found.codes],
        "check": found.check and run_report(found.check, seed=0),
    }


def _answer(design: Report, solved_for: str, units: Units) -> str:
    if not design["feasible"]:
        return "impossible"
    if solved_for == "snr_db":
        return f"{design['snr_db']:.3f} dB"
    if solved_for == "violation":
        return f"{design['violation']:.4g}" if design["violation"] else "below 1e-300"
    return units.rate_text(design["arrival_rate"], short=True)


def _setting(design: Report, units: Units) -> str:
    if design["eps"] is not None and not math.isnan(design["eps"]):
        return f"eps {design['eps']:.5g}"
    if design["rate"] is not None and not math.isnan(design["rate"]):
        return f"rate {units.rate_text(design['rate'], short=True)}"
    return ""


def _table(report: Report, units: Units) -> list[str]:
    solved_for, alternatives = report["solved_for"], report["alternatives"]
    rows = [["", "codewords", _COLUMNS[solved_for], "setting"]]
    for kind in (name for name in alternatives if not name.endswith("_best")):
        given = alternatives[kind]
        best = alternatives.get(f"{kind}_best", given)
        has_best = report["codeword_bits"].get(f"{kind}_best", 0) >= FEWEST_BITS
        for design in [given, best] if has_best and best["codewords"] != given["codewords"] else [given]:
            is_best = has_best and design["codewords"] == best["codewords"]
            count = "" if kind == "ideal" else f"{design['codewords']}{' (best)' * is_best}"
            rows.append(
                [kind.replace("_", " "), count, _answer(design, solved_for, units), _setting(design, units)]
            )
    return _aligned(rows)


def _codes(report: Report, units: Units) -> list[str]:
    rows = [
        [
            f"{code['from_snr_db']:.2f} dB",
            units.rate_text(code["rate"], short=True),
            f"{code['rate'] * report['m'] / report['codewords']:.4g}",
        ]
        for code in report["codes"] or ()
    ]
    return (
        ["", *_aligned([["from a received SNR of", "the code of rate", "bits a codeword"], *rows])]
        if rows
        else []
    )


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _small_codewords(report: Report) -> list[str]:
    """Which rows have too few bits, or else whether one more codeword in a best row would have."""
    bits, rule = report["codeword_bits"], f"Codewords of under {FEWEST_BITS} bits never count as best"
    small = [
        f"{x:.3g} at {'an' if name[0] == 'a' else 'a'} {name.replace('_', ' ')}"
        for name, x in bits.items()
        if x < FEWEST_BITS and not name.endswith("_best")
    ]
    if small:
        return [f"{rule}, and these carry {' and '.join(small)}."]
    counts = {name: report["alternatives"][name]["codewords"] for name in bits if name.endswith("_best")}
    is_limit = any(
        n < report["most_codewords_tried"] and bits[name] * n / (n + 1) < FEWEST_BITS
        for name, n in counts.items()
    )
    return [f"{rule}."] * is_limit


def _remarks(report: Report) -> list[str]:
    remarks = []
    if not math.isnan(excess := report["ideal_overpromise"]):
        remarks.append(
            f"The ideal model promises {abs(excess):.1%} {'more' if excess >= 0 else 'less'} traffic."
        )
    if not math.isnan(excess := report["ideal_overpromise_db"]):
        remarks.append(f"The ideal model asks for {abs(excess):.2f} dB {'less' if excess >= 0 else 'more'}.")
    if report["memory"] and report["feasible"] and not report["check"]:
        remarks.append("With memory the formula is not a proved bound: --check simulates the answer.")
    most = report["most_codewords_tried"]
    if report["codewords"] > most:
        remarks.append(
            f"Codewords of under {SHORTEST_CODEWORD} channel uses are too short for the normal "
            "approximation, and never count as best."
        )
    elif any(
        design["codewords"] == most for name, design in report["alternatives"].items() if "best" in name
    ):
        remarks.append(f"More than {most} codeword{'s' * (most != 1)} a block were not tried.")
    remarks += _small_codewords(report)
    return ["", paragraph(" ".join(remarks))] if remarks else []


def _check(report: Report, units: Units) -> list[str]:
    if not (run := report["check"]):
        return []
    channel = "the same channel"
    if report["doppler"]:
        channel = "Clarke's model" if report["fading"] == "rayleigh" else "the chain of that correlation"
    low, high = run["interval"]
    outcome = (
        "The target holds."
        if high <= report["violation"]
        else "The target is MISSED."
        if low > report["violation"]
        else "That neither confirms nor refutes the target."
    )
    text = f"Simulated on {channel} for {run['blocks']:,} blocks: {verdict(run, units)}"
    return ["", paragraph(f"{text} The formula gives {report['violation']:.4g}. {outcome}")]


def design_text(report: Report, units: Units) -> str:
    solved_for, event = report["solved_for"], f"P(delay > {units.delay_text(report['delay'])})"
    fields = {"target": f"{event} <= {report['violation']:g}"} if solved_for != "violation" else {}
    fields |= traffic_fields(report, units) | {"mean SNR": f"{report['snr_db']:.6g} dB"}
    if report["feasible"]:
        start = {"snr_db": "The link needs", "arrival_rate": "The link carries"}.get(
            solved_for, f"{event} is at most"
        )
        lines = [f"{start} {_answer(report, solved_for, units)}.".replace("at most below", "below")]
        fields["theta"] = f"{report['theta']:.6g} 1/bit"
    else:
        start = "No delay target is met." if solved_for == "violation" else "The target is impossible."
        lines = [paragraph(f"{start} {report['reason']}")]
        fields.pop({"snr_db": "mean SNR", "arrival_rate": "traffic"}.get(solved_for, ""), None)
    lines += ["", *field_lines(fields | link_fields(report, units))]
    return "\n".join(
        [
            *lines,
            "",
            paragraph(report["assumptions"]),
            "",
            *_table(report, units),
            *_codes(report, units),
            *_remarks(report),
            *_check(report, units),
        ]
    )
