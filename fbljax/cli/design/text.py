"""A design as text for people."""

import math

from fbljax.analysis.design.comparison import SHORTEST_CODEWORD
from fbljax.cli.report import Report, field_lines, link_fields, paragraph
from fbljax.cli.units import Units


def _answer(design: Report, solved_for: str, units: Units) -> str:
    if not design["feasible"]:
        return "impossible"
    if solved_for == "snr_db":
        return f"{design['snr_db']:.3f} dB"
    return units.rate_text(design["arrival_rate"], short=True)


def _setting(design: Report, units: Units) -> str:
    if design["eps"] is not None and not math.isnan(design["eps"]):
        return f"eps {design['eps']:.5g}"
    if design["rate"] is not None and not math.isnan(design["rate"]):
        return f"rate {units.rate_text(design['rate'], short=True)}"
    return ""


def _table(report: Report, units: Units) -> list[str]:
    solved_for, alternatives = report["solved_for"], report["alternatives"]
    rows = [["", "codewords", "SNR" if solved_for == "snr_db" else "traffic", "setting"]]
    for kind in ("variable_rate", "fixed_rate", "ideal"):
        given = alternatives[kind]
        best = alternatives.get(f"{kind}_best", given)
        for design in (
            [given] if best["codewords"] == given["codewords"] or not best["feasible"] else [given, best]
        ):
            is_best = design["feasible"] and design["codewords"] == best["codewords"]
            count = "" if kind == "ideal" else f"{design['codewords']}{' (best)' * is_best}"
            rows.append(
                [kind.replace("_", " "), count, _answer(design, solved_for, units), _setting(design, units)]
            )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _remarks(report: Report) -> list[str]:
    remarks = []
    if not math.isnan(excess := report["ideal_overpromise"]):
        remarks.append(
            f"The ideal model promises {abs(excess):.1%} {'more' if excess >= 0 else 'less'} traffic."
        )
    if not math.isnan(excess := report["ideal_overpromise_db"]):
        remarks.append(f"The ideal model asks for {abs(excess):.2f} dB {'less' if excess >= 0 else 'more'}.")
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
    return ["", paragraph(" ".join(remarks))] if remarks else []


def design_text(report: Report, units: Units) -> str:
    target = f"P(delay > {units.delay_text(report['delay'])}) <= {report['violation']:g}"
    fields = {"traffic": units.rate_text(report["arrival_rate"]), "mean SNR": f"{report['snr_db']:.6g} dB"}
    if report["feasible"]:
        verb = "needs" if report["solved_for"] == "snr_db" else "carries"
        lines = [f"The link {verb} {_answer(report, report['solved_for'], units)}."]
        fields["theta"] = f"{report['theta']:.6g} 1/bit"
    else:
        lines = [paragraph(f"The target is impossible. {report['reason']}")]
        del fields["mean SNR" if report["solved_for"] == "snr_db" else "traffic"]
    lines += ["", *field_lines({"target": target} | fields | link_fields(report, units))]
    return "\n".join([*lines, "", *_table(report, units), *_remarks(report)])
