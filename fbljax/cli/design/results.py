"""A comparison of designs as the fields of a report, with the reason for an impossible target in words."""

from typing import Any

from fbljax.analysis.design.comparison import Cause, Comparison, Obstacle
from fbljax.cli.report import Report
from fbljax.cli.units import Units


def _reason(obstacle: Obstacle, arguments: dict[str, Any], units: Units) -> str:
    cause, empty = obstacle.cause, obstacle.empty_share
    if cause is Cause.ERRORS:
        return (
            f"Decoding errors alone miss the target, at any SNR and traffic: at eps {arguments['eps']:g}, "
            f"everything sent in {units.delay_text(arguments['delay'])} is lost with probability "
            f"{obstacle.all_lost:.3g}. Choose an eps below {obstacle.eps_limit:.3g}, more codewords or a "
            "longer delay."
        )
    if cause is Cause.SLOW_RATE:
        rate = units.rate_text(arguments["rate"])
        return f"The fixed rate, {rate}, must be above the traffic, or the queue never drains."
    remedies = ["a lower rate"] * isinstance(arguments.get("rate"), float)
    if "arrival_rate" in arguments:
        if cause is Cause.OVERLOAD:
            remedies += ["a lower eps"] * isinstance(arguments.get("eps"), float)
            return (
                "The traffic is more than the link carries on average at any SNR up to 200 dB, whatever the "
                f"delay. Try {_either(['less traffic', *remedies, 'more bandwidth'])}."
            )
        return (
            "No SNR up to 200 dB carries this traffic: too many blocks deliver too little, and the target "
            f"allows at most {empty:.3g} of them to deliver nothing. Try less traffic or a longer delay."
        )
    remedies += ["constant power"] * (arguments["power"] == "tang-zhang")
    remedies += ["a longer delay"] * (cause is not Cause.OVERLOAD)
    return (
        "At this SNR no traffic meets it: too many blocks deliver nothing, through deep fades or decoding "
        f"errors. The target allows at most {empty:.3g} of them. Try {_either(['a higher SNR', *remedies])}."
    )


def _either(remedies: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(remedies[:-1]), remedies[-1]]))


def results_of(comparison: Comparison, arguments: dict[str, Any], units: Units) -> Report:
    given, best = comparison.asked
    alternatives = {
        "variable_rate": comparison.variable_rate.given,
        "variable_rate_best": comparison.variable_rate.best,
        "fixed_rate": comparison.fixed_rate.given,
        "fixed_rate_best": comparison.fixed_rate.best,
        "ideal": comparison.ideal,
    }
    return given._asdict() | {
        "violation": arguments["violation"],
        "solved_for": "snr_db" if "arrival_rate" in arguments else "arrival_rate",
        "reason": comparison.obstacle and _reason(comparison.obstacle, arguments, units),
        "best_codewords": best.codewords if best.feasible else None,
        "most_codewords_tried": comparison.most_codewords,
        "ideal_overpromise": comparison.overpromise,
        "ideal_overpromise_db": comparison.overpromise_db,
        "alternatives": {name: design._asdict() for name, design in alternatives.items()},
    }
