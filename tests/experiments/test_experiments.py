"""The figures of memory and of codes show what their pages say."""

import numpy as np
import pytest

from experiments import codes, memory, style


def test_the_codes_lie_in_order():
    found = codes.traffic(np.array([0.0, 10]))
    assert (np.diff([*found.values()], axis=0) < 0).all()
    with style.styled_figure(panels=2) as figure:
        codes.draw(figure, found)
        assert [len(axes.lines) for axes in figure.axes] == [5, 5]


@pytest.mark.slow
def test_memory_costs_what_the_theory_says():
    found = memory.study((0.9,), blocks=500_000)
    assert 1 <= found.simulated_traffic[0] / found.traffic[-1] < 1.05
    assert 1000 * memory.VIOLATION < found.simulated_late[0] < 1.1 * found.late[-1]
