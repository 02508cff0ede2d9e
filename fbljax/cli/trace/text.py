"""A log and its stretches as text for people."""

import math

from fbljax.analysis.design.units import Units
from fbljax.cli.report import Report, field_lines, paragraph
from fbljax.files.printable import printable

_MOST_COLUMNS, _MOST_UNNAMED = 200, 10
_UNITS = {"db": "in dB", "linear": "as linear powers", "amplitude": "as amplitudes"}
_POOR_FIT = 0.1  # the distance beyond which a law does not describe the samples, if they are enough


def _aligned(rows: list[list[str]], right: int) -> list[str]:
    """The first `right` columns are numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.rjust] * right + [str.ljust] * (len(widths) - right)
    return [
        "  " + "   ".join(side(cell, n) for side, cell, n in zip(sides, row, widths, strict=True)).rstrip()
        for row in rows
    ]


def columns_text(report: Report) -> str:
    columns = report["columns"]
    most = _MOST_COLUMNS if any(column["name"] for column in columns) else _MOST_UNNAMED
    rows = [
        [str(number), printable(column["name"][:80]) or "(no name)", printable(column["first"][:40])]
        for number, column in enumerate(columns[:most], 1)
    ]
    title = f"{printable(report['file'])} has {len(columns):,} column{'s' * (len(columns) != 1)}:"
    more = [f"  and {len(columns) - most:,} more"] * (len(columns) > most)
    return "\n".join([title, "", *_aligned(rows, 1), *more])


def summary_text(report: Report) -> str:
    name = repr(report["column"][:80]) if report["column"] else "samples"
    gaps = f", {report['gaps']:,} gap{'s' * (report['gaps'] != 1)}" * bool(report["gaps"])
    fields = {
        "read": f"{name}, {_UNITS[report['unit']]}",
        "readings": f"{report['count']:,}",
        "missing": f"{report['skipped']:,}{gaps}",
    }
    if report["snr_db"] is None:
        fields["mean level"] = f"{report['mean_db']:.4f} dB, which is not an SNR: a design needs --snr-db"
    else:
        fields["mean SNR"] = f"{report['snr_db']:.4f} dB"
    fields["range"] = f"{report['lowest_db']:.2f} to {report['highest_db']:.2f} dB"
    if not report["rician"]:
        return "\n".join(field_lines(fields | {"fading": "none to fit, as the readings do not vary"}))
    (k, rician), (shape, nakagami) = report["rician"].values(), report["nakagami"].values()
    in_db = f" ({10 * math.log10(k):.1f} dB)" if k else " (Rayleigh)"
    fields |= {
        "correlation": f"{report['correlation']:.3f} between neighbours",
        "Rician": f"k {k:.4g}{in_db}, distance {rician:.3f}",
        "Nakagami": f"shape {shape:.4g}, distance {nakagami:.3f}",
    }
    remark = "A distance is the largest gap between the law's distribution function and the log's."
    if min(rician, nakagami) > max(_POOR_FIT, 1.4 / math.sqrt(report["count"])):
        remark += " Neither law fits: design on the log itself, with --route if its level drifts."
    return "\n".join([*field_lines(fields), "", paragraph(remark)])


def _merit(row: Report, sought: str) -> float:
    """The higher, the better the stretch does."""
    design = row["design"]
    if sought == "snr_db":
        return (0 if math.isnan(row["snr_db"]) else row["snr_db"]) - design["snr_db"]
    return design["arrival_rate"] if sought == "arrival_rate" else -design["violation"]


def _answer(row: Report, sought: str, units: Units) -> list[str]:
    """What was sought, and with the SNR also its margin."""
    if not (design := row["design"]):
        return ["no design", ""]
    if not design.get("feasible", design.get("stable")):
        return ["unstable" if sought == "violation" else "impossible", ""]
    if sought == "snr_db":
        margin = row["snr_db"] - design["snr_db"]
        return [f"{design['snr_db']:.2f} dB", "" if math.isnan(margin) else f"{margin:+.2f} dB"]
    if sought == "violation":
        return [f"{design['violation']:.4g}" if design["violation"] else "below 1e-300", ""]
    return [units.rate_text(design["arrival_rate"], short=True), ""]


def _setting(design: Report | None, units: Units) -> str:
    if design and design["eps"] is not None and not math.isnan(design["eps"]):
        return f"eps {design['eps']:.3g}"
    if design and design["rate"] is not None and not math.isnan(design["rate"]):
        return f"rate {units.rate_text(design['rate'], short=True)}"
    return ""


def route_text(route: Report, units: Units) -> str:
    sought, event = route["solved_for"], f"P(delay > {units.delay_text(route['delay'])})"
    target = event if sought == "violation" else f"{event} <= {route['violation']:g}"
    traffic = "" if sought == "arrival_rate" else f" at {units.rate_text(route['arrival_rate'], short=True)}"
    answer = {"arrival_rate": "traffic", "violation": "violation", "snr_db": "SNR needed"}[sought]
    numbered = [*enumerate(route["stretches"], 1), ("whole", route["whole"])]
    rows = [
        [
            str(number),
            f"{row['first']:,} to {row['last']:,}",
            "" if math.isnan(row["snr_db"]) else f"{row['snr_db']:.2f} dB",
            *_answer(row, sought, units),
            _setting(row["design"], units),
        ]
        for number, row in numbered
    ]
    used = [at for at, cells in enumerate(zip(*rows, strict=True)) if any(cells)]
    rows.insert(0, ["stretch", "samples", "mean SNR", answer, "margin", "setting"])
    table = _aligned([[row[at] for at in used] for row in rows], sum(at < 5 for at in used))
    designed = [(number, row) for number, row in numbered[:-1] if row["design"]]
    if len(route["stretches"]) == 1:
        remark = "The route is one stretch. --stretch N cuts it every N samples."
    else:
        remark = "The row for the whole route takes its changes of level for fading."
        if designed:
            worst = min(designed, key=lambda pair: _merit(pair[1], sought))[0]
            remark = f"Stretch {worst} is the worst. {remark}"
    return "\n".join([f"For {target}{traffic}:", "", *table, "", paragraph(remark)])
