"""What a file says of its codes, before the user's word is added."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Found:
    """The rows of one file.

    Attributes:
        columns: numbers by role. An "snr" or an "error" is one of which the file does not say the kind.
        names: what the file calls each role.
        lines: the line of each row, if the file has lines.
        labels: the cells of all columns other than the SNR and the errors, by name.
        remarks: the lines around the table.
        source: "aff3ct" or "sionna", if the file follows the conventions of that program.
        unclear: for a role, what the file says of it that could not be used.
        doubts: gathers what the user is to be warned of.
    """

    columns: dict[str, np.ndarray]
    names: dict[str, str]
    lines: np.ndarray | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    source: str = ""
    unclear: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def rows(self, kept: np.ndarray) -> Self:
        """Only the rows that a mask keeps."""
        return replace(
            self,
            columns={role: values[kept] for role, values in self.columns.items()},
            labels={name: cells[kept] for name, cells in self.labels.items()},
            lines=None if self.lines is None else self.lines[kept],
        )

    def having(self, **columns: np.ndarray | float) -> Self:
        """With these columns added or replaced."""
        added = {role: np.full(len(self), values, float) for role, values in columns.items()}
        return replace(self, columns=self.columns | added)

    def refuse(self, wrong: np.ndarray, fault: str) -> None:
        """Raise a ValueError that names the first wrong row, if there is one."""
        if wrong.any():
            raise ValueError(fault if self.lines is None else f"line {self.lines[wrong][0]}: {fault}")
