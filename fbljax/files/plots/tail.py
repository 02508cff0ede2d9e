"""Draw a simulated tail of the delay against its bound."""

from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from matplotlib.axes import Axes

from fbljax.analysis.simulation.tail import Tail

if TYPE_CHECKING:
    from fbljax.analysis.simulation.api import Simulation

_LEAST = 1e-300


def is_simulation(result: object) -> TypeGuard["Simulation"]:
    """Told by its tail, since importing its class would load JAX."""
    return isinstance(getattr(result, "tail", None), Tail)


def draw_tail(ax: Axes, run: "Simulation") -> None:
    tail, (low, high) = run.tail, run.interval
    seen = np.where(tail.violation > 0, tail.violation, np.nan)
    ends = (np.nanmin(seen, initial=1), run.violation or high)
    bottom = max(min(ends) / 10, _LEAST)
    ax.set(yscale="log", ylim=(bottom, 1.5), xlim=(0, 1.05 * max(tail.delay[-1], run.delay)))
    ax.plot(tail.delay, seen, color="C0", label=f"simulated ({run.method})")
    band = np.maximum([tail.low, tail.high], bottom)
    ax.fill_between(tail.delay, *band, color="C0", alpha=0.25, linewidth=0, label="95% interval")
    bound = "bound for independent blocks" if run.method == "replay" else "bound"
    bound = "formula" if run.memory else bound
    ax.plot(tail.delay, tail.bound, "--", color="C1", label=bound)
    if run.violation > 0:
        errors = [[run.violation - max(low, bottom)], [high - run.violation]]
        ax.errorbar(run.delay, run.violation, np.maximum(errors, 0), fmt="o", color="black", capsize=3)
        title = f"= {run.violation:.3g} ({low:.3g} to {high:.3g})"
    else:
        ax.plot(run.delay, max(high, bottom), "v", color="black")
        title = f"< {max(high, _LEAST):.2g}"
    ax.set_title(f"P(delay > {run.delay:g} blocks) {title}", fontsize="medium")
    ax.set(xlabel="delay bound (blocks)", ylabel="delay violation probability")
    ax.grid(alpha=0.3)
    ax.legend()
