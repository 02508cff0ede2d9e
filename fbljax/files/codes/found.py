"""What a file says of its codes, before the user's word is added."""

from typing import NamedTuple

import numpy as np


class Found(NamedTuple):
    """`columns` are by role. An "snr" or an "error" is one of which the file does not say what kind it is."""

    columns: dict[str, np.ndarray]
    names: dict[str, str]  # of the columns, as in the file
    lines: np.ndarray | None = None
