"""`python -m benchmarks [SECTION ...]`: every section, or those named, on JAX's default device."""

import argparse
import platform
import warnings

import jax

from benchmarks import codes, grids, processes, real_links, solvers, streaming, studies
from fbljax.numerics.threads import usable_cores

SECTIONS = {
    "headline": grids.headline,
    "schemes": grids.schemes,
    "shapes": grids.shapes,
    "laws": grids.laws,
    "power-and-delay": solvers.power_and_delay,
    "measured": solvers.measured,
    "memory": real_links.memory,
    "packets": real_links.packets,
    "codes": codes.main,
    "studies": studies.main,
    "expensive-codes": studies.expensive_codes,
    "study": solvers.study,
    "cold": processes.cold,
    "start-up": processes.start_up,
    "first-calls": processes.first_calls,
    "traces": processes.traces,
    "streaming": streaming.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}: choose from {', '.join(SECTIONS)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    device = jax.local_devices()[0].device_kind
    print(f"{platform.machine()}, {usable_cores()} cores, device {device}, JAX {jax.__version__}, float64")
    for name in chosen:
        SECTIONS[name]()
