"""Every scheme, law, power policy and optimiser together: the core and `sweep` agree.

Each combination compiles for seconds, so `make test` runs a few that no other test covers, and
`make test-all` runs them all.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import fbljax as fbl

SCHEMES = {
    "variable": (fbl.effective_rate, {"eps": 0.01}),
    "fixed": (fbl.effective_rate, {"rate": 0.7}),
    "ideal": (fbl.ideal_effective_rate, {}),
    "best eps": (fbl.optimal_eps, {"eps": "optimal"}),
    "best rate": (fbl.optimal_rate, {"rate": "optimal"}),
}
LAWS = {
    "rayleigh": fbl.Rayleigh,
    "nakagami": lambda: fbl.Nakagami(shape=2.5, branches=2),
    "rician": lambda: fbl.Rician(k_db=6),
    "lognormal": lambda: fbl.LogNormal(sigma_db=5),
    "none": fbl.NoFading,
    "empirical": lambda: fbl.Empirical(np.r_[0, np.random.default_rng(0).exponential(size=50)]),
    "custom": lambda: fbl.CustomFading(lambda z: jnp.log(4 * z) - 2 * z),
}
POWERS = {name: name for name in ("constant", "tang-zhang", "optimal")} | {"function": lambda z: z / (1 + z)}
ALWAYS = {("fixed", "none", "tang-zhang"), ("best eps", "none", "function")}


@pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")
@pytest.mark.parametrize(
    ("scheme", "law", "power"),
    [
        pytest.param(*case, marks=() if case in ALWAYS else pytest.mark.slow)
        for case in itertools.product(SCHEMES, LAWS, POWERS)
    ],
)
def test_core_and_sweep_agree(scheme, law, power):
    function, setting = SCHEMES[scheme]
    link = {
        "theta": np.array([0, 0.02]),
        "m": 200,
        "snr_db": 3,
        "fading": LAWS[law](),
        "power": POWERS[power],
    }
    ds = fbl.sweep(**link, **setting, ideal=scheme == "ideal")
    result = function(**link, **{name: x for name, x in setting.items() if x != "optimal"})
    if "converged" in ds:
        assert result.converged.all() and ds.converged.all()
        oracle.assert_close(ds[f"{result._fields[0]}_opt"], result[0], 1e-5 * result[0])
        result = result.effective_rate
    assert ds.attrs["accuracy_met"]
    oracle.assert_close(ds.effective_rate, result)
