"""The block error rate of each row, from a rate or from counts."""

import numpy as np

from fbljax.files.codes.found import Found

_BITS = "and a queue needs the share of blocks that are lost, which does not follow from them: save the BLER"


def block_errors(found: Found, kind: str | None) -> dict[str, np.ndarray]:
    """The block error rate, and the trials if they are known."""
    columns = found.columns
    if kind == "bit":
        raise ValueError(f"its errors are those of bits, {_BITS}")
    trials = columns.get("blocks", columns.get("trials"))
    is_sure = (
        kind is not None
        or bool({"bler", "block_errors"} & columns.keys())
        or {"errors", "blocks"} <= columns.keys()
    )
    count = columns.get("block_errors", columns.get("errors"))
    error = columns.get("bler", None if "block_errors" in columns else columns.get("error"))
    if error is None and count is None:
        raise ValueError(f"it has bit errors only, {_BITS}")
    if not is_sure:
        raise ValueError(
            "it does not say whether its errors are those of blocks or of bits. If of blocks, give "
            'errors="block" (--code-errors block), or name the column BLER'
        )
    if error is None:
        if count is None or trials is None:
            raise ValueError("it counts errors but not the blocks that were tried: add a column named blocks")
        found.refuse(trials <= 0, "no block was tried")
        found.refuse(trials < 1, "the blocks that were tried are no count: name the columns in a header")
        error = count / trials
    found.refuse((error < 0) | (error > 1), "the error rate is not from 0 to 1")
    if trials is None:
        return {"error": error}
    if "block_errors" in columns:
        _compare(found, error * trials, columns["block_errors"])
    return {"error": error, "trials": trials}


def _compare(found: Found, expected: np.ndarray, counted: np.ndarray) -> None:
    """A rate that is not the ratio of its counts shows that one of the three is something else."""
    telling = (expected > 0) & (counted > 0)
    unlike = np.maximum(expected, counted) > 1.5 * np.minimum(expected, counted)
    if 2 * np.count_nonzero(unlike & telling) > np.count_nonzero(telling):
        trials = found.names.get("blocks") or found.names["trials"]
        found.doubts.append(
            f"its {found.names['bler']!r} is not {found.names['block_errors']!r} over {trials!r}: check that "
            "it is the share of blocks that were lost, and not in percent"
        )
