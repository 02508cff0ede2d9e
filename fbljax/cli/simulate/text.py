"""A simulation as a report, and as text for people."""

import math
from typing import TYPE_CHECKING

from fbljax.analysis.design.units import Units
from fbljax.cli.report import Report, field_lines, link_fields, paragraph, traffic_fields

if TYPE_CHECKING:
    from fbljax.analysis.simulation.api import Simulation

_METHODS = {"plain": "plain simulation", "importance": "importance sampling", "replay": "replay of the trace"}


def results_of(run: "Simulation", seed: int) -> Report:
    tail = {name: values.tolist() for name, values in run.tail._asdict().items()}
    return vars(run) | {"seed": seed, "tail": tail}


def verdict(report: Report, units: Units) -> str:
    if not report["stable"]:
        return paragraph(
            f"The queue is unstable: the link serves {units.rate_text(report['mean_service_rate'])} on "
            "average, no more than the traffic. The backlog grows without end, and no delay target is met."
        )
    event, (low, high) = f"P(delay > {units.delay_text(report['delay'])})", report["interval"]
    if report["violation"] > 0:
        return f"{event} = {report['violation']:.4g}, with a 95% interval from {low:.4g} to {high:.4g}."
    if report["method"] == "importance":
        return f"{event} is below 1e-300."
    return f"No violation was seen: the 95% interval of {event} is from 0 to {high:.2g}."


def simulation_text(report: Report, units: Units) -> str:
    fields = {}
    if report["stable"]:
        fitted = (
            "too little of the tail to fit" if math.isnan(report["theta"]) else f"{report['theta']:.4g} 1/bit"
        )
        caveat = ", for independent blocks" * (report["method"] == "replay")
        caveat = ", which is not proved with memory" if report["memory"] else caveat
        fields = {
            "bound": f"{report['bound']:.4g}{caveat}",
            "decay": f"{fitted}; the bound's is {report['bound_theta']:.4g} 1/bit",
            "method": f"{_METHODS[report['method']]}, {report['blocks']:,} blocks, seed {report['seed']}",
        }
    fields |= {
        **traffic_fields(report, units),
        "mean service": units.rate_text(report["mean_service_rate"]),
        "mean SNR": f"{report['snr_db']:.6g} dB",
    }
    return "\n".join([verdict(report, units), "", *field_lines(fields | link_fields(report, units))])
