"""The design study in experiments/."""

import numpy as np
import pytest

from experiments import power_sharing


@pytest.mark.slow
def test_optimised_shares_beat_the_equal_split():
    study = power_sharing.share_power(eps=1e-3)  # the best eps would triple the compilation
    np.testing.assert_allclose(study.shares[0], 1 / len(power_sharing.LINKS))
    np.testing.assert_allclose(study.shares.sum(axis=1), 1)
    assert study.fair_mean[-1] > 1.1 * study.fair_mean[0]
    assert study.fair_mean[-1] > study.fair_mean.max() * (1 - 1e-6)
    assert np.abs(study.marginal[-1]).max() < 0.01 * np.abs(study.marginal[0]).max()
    assert f"{study.fair_mean[-1]:.4f}" in power_sharing.table(study)
