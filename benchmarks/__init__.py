"""Speed and memory, as ratios to plain alternatives timed in the same run. Run `python -m benchmarks`."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))  # the tests' oracles import each other by name
