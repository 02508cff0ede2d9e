"""What the tests of `read_codes` share."""

import warnings
from pathlib import Path

import numpy as np

import fbljax as fbl

CODES = Path(__file__).parents[1] / "data" / "codes"
POINTS = [(-2, 0.3), (-1, 0.07), (0, 0.01), (1, 0.0006)]  # dB from where the error is 1e-2, and the error


def rows(row, at=9.0):
    """A curve with an error of 1e-2 at this SNR, as lines of the form `row`."""
    points = enumerate(POINTS)
    return [row.format(i=i, x=at + x, p=p, lost=round(p * 1e5)) for i, (x, p) in points]


def read(path, **arguments):
    """The table, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = fbl.read_codes(path, **arguments)
    return table, "\n".join(str(warning.message) for warning in caught)


def read_lines(folder, lines, **arguments):
    (folder / "curves.txt").write_text("\n".join(lines) + "\n")
    return read(folder / "curves.txt", **arguments)


def assert_codes(table, rates, lengths, snr_db):
    """Each code has an error of 1e-2 within 0.02 dB of its `snr_db`."""
    np.testing.assert_allclose(table.rates, rates, rtol=1e-6)
    np.testing.assert_allclose(table.lengths, lengths, rtol=1e-6)
    around = np.array(snr_db) + np.array([[-0.02], [0.02]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that one side may lie beyond the last point
        above, below = fbl.error_probability(m=table.lengths, rate=table.rates, snr_db=around, code=table)
    assert (above > 0.01).all() and (below < 0.01).all()
