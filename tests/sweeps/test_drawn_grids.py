"""Seeded draws of law, code, scheme, power, traffic, question and shape: a grid is its scalar calls."""

import numpy as np
import pytest

import fbljax as fbl

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative effective|deepest fades|carried over|codeword)")
GAINS = np.random.default_rng(0).exponential(size=20_000)
LAWS = [
    fbl.Rayleigh(),
    fbl.Nakagami(shape=2.5, branches=2),
    fbl.Rician(k=4),
    fbl.LogNormal(sigma_db=5),
    fbl.NoFading(),
    fbl.Empirical(GAINS[:60]),
    fbl.Empirical(GAINS),
    fbl.Rayleigh(correlation=0.5),
    fbl.Nakagami(shape=2, correlation=0.8),
    fbl.MarkovFading([0.1, 1], [[0.5, 0.5], [0.1, 0.9]]),
]
CODES = ["normal", "normal", "normal", fbl.Normal(gap_db=1), "converse", "bch:15"]
SCHEMES = [{"eps": 0.01}, {"rate": 14 / 15}, {"eps": "optimal"}, {"rate": "optimal"}, {"eps": "adaptive"}, {}]
TRAFFICS = [None, None, fbl.Periodic(bits=128), fbl.Poisson(bits=128)]
AXES = {
    "theta": [0, 0.01, 1e-4, 0.1],
    "delay": [10, 100, 1e4, 1e6],
    "violation": [1e-3, 1e-6],
    "arrival_rate": [0.3, 0.05, 0.8],
    "m": [200, 60, 900],
    "snr_db": np.r_[10, np.arange(0, 21, 2.0) + 0.5],
}
QUESTIONS = {
    "effective_rate": ("theta", "m", "snr_db"),
    "arrival_rate": ("delay", "violation", "m", "snr_db"),
    "snr_db": ("delay", "violation", "arrival_rate", "m"),
    "violation": ("delay", "arrival_rate", "m", "snr_db"),
}
DESIGNS = {"arrival_rate": fbl.max_arrival_rate, "snr_db": fbl.min_snr, "violation": fbl.delay_violation}


def draw(seed):
    """The question, its options, and its numbers. Costly options come one at a time."""
    random = np.random.default_rng(seed)

    def one_of(choices):
        return choices[random.integers(len(choices))]

    sought, law, scheme = one_of(list(QUESTIONS)), LAWS[seed % len(LAWS)], one_of(SCHEMES)
    options = {"fading": law, **(scheme or {"ideal": True})}
    is_cheap = law.chain() is None and law is not LAWS[6]
    if scheme and is_cheap:
        options["code"] = one_of(CODES)
    if is_cheap and options.get("code", "normal") == "normal":
        options["power"] = one_of(["constant", "tang-zhang", "optimal"][: 2 + (scheme == {"eps": 0.01})])
    if sought != "effective_rate":
        options["traffic"] = one_of(TRAFFICS)
    axes = random.choice(QUESTIONS[sought], 2, replace=False)
    numbers = {
        name: AXES[name] if name in axes or name == "snr_db" else AXES[name][0] for name in QUESTIONS[sought]
    }
    if not is_cheap or options.get("power", "constant") != "constant":
        numbers["m"] = 200
    return sought, options, numbers


def scalar_call(sought, options, point):
    if sought in DESIGNS:
        return DESIGNS[sought](**options, **point)[0]
    arguments = point | {name: x for name, x in options.items() if name != "ideal" and x != "optimal"}
    arguments["power"] = options.get("power", "constant")
    if "ideal" in options:
        return fbl.ideal_effective_rate(**arguments)
    for name, optimise in (("eps", fbl.optimal_eps), ("rate", fbl.optimal_rate)):
        if options.get(name) == "optimal":
            return optimise(**arguments).effective_rate
    return fbl.effective_rate(**arguments)


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= 30)) for n in range(100)])
def test_a_grid_gives_what_its_scalar_calls_give(seed):
    sought, options, numbers = draw(seed)
    ds = fbl.sweep(**options, **numbers, backend="numpy")
    assert ds.attrs["accuracy_met"]
    is_exact = options.get("code") not in ("converse", "bch:15")
    frame = ds[sought].to_dataframe().reset_index()
    for _, row in frame.sample(min(3, len(frame)), random_state=seed).iterrows():
        expected = float(scalar_call(sought, options, {name: float(row[name]) for name in numbers}))
        found = row[sought]
        if sought == "violation":
            found, expected = np.log([max(found, 1e-290), max(expected, 1e-290)])
        tolerance = 3e-6 if is_exact else 2e-3
        assert found == pytest.approx(
            expected, rel=tolerance, abs=tolerance * (10 if sought == "snr_db" else 1e-2)
        )
