"""The adaptive rate, the two bounds, a gap and a user's code."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import oracle_codes
import pytest
from jax.scipy.special import ndtr

import fbljax as fbl
from fbljax.model.codes.base import Snr
from fbljax.model.codes.bounds import Achievable, Converse
from fbljax.model.schemes import Adaptive
from fbljax.model.service import Service

pytestmark = pytest.mark.filterwarnings("ignore:.*(negative effective rate|deepest fades)")
BOUNDS = {"converse": oracle_codes.converse_bits, "achievable": oracle_codes.achievable_bits}
POINT = {"theta": 0.01, "m": 200, "snr_db": 10}
# Computed apart from fbljax: theta, m, snr_db and the effective rate.
ADAPTIVE = [
    (0, 200, 10, 2.660845601),
    (0.001, 1000, 0, 0.6306190028),
    (0.01, 200, 10, 1.355868425),
    (0.01, 1000, 0, 0.2361987195),
    (0.1, 1000, 0, 0.04219624065),
    (0.1, 100, 10, 0.4155845743),
    (0.5, 200, 10, 0.06023457451),
    (1, 1000, 0, 0.00574259144),
    (0.01, 30, -10, 0.06805545698),
    (0.003, 5000, 30, 0.6485938382),
]
# m, snr_db, eps, and the converse and achievable rates.
CODING = [
    (10, -30, 1e-09, 3.473626777e-10, 1.639899228e-10),
    (10, -10, 0.001, 0.008664867596, 0.0006508240873),
    (10, 0, 0.1, 0.8440587887, 0.6996669188),
    (10, 40, 1e-09, 11.5263143, 9.572064224),
    (100, -30, 0.001, 5.964767689e-05, 2.210610374e-05),
    (100, -10, 0.1, 0.1022247317, 0.09005202879),
    (100, 10, 1e-09, 2.729436525, 2.699721489),
    (100, 40, 0.001, 12.91458798, 12.84841934),
    (1000, -30, 0.1, 0.001161275705, 0.0006392936994),
    (1000, 0, 1e-09, 0.7836425484, 0.7803423759),
    (1000, 10, 0.001, 3.328118767, 3.326449025),
    (1000, 40, 0.1, 13.2365636, 13.23027353),
    (10000, -10, 1e-09, 0.1044750175, 0.1042805408),
    (10000, 0, 0.001, 0.9625784731, 0.962428865),
    (10000, 10, 0.1, 3.441903337, 3.441748964),
    (50, -60, 1e-05, 3.017456609e-07, 2.911535273e-07),
    (50, 5, 1e-05, 1.397467187, 1.34011252),
    (300, -60, 1e-05, 5.365124582e-08, 4.916857015e-08),
    (300, 5, 1e-05, 1.748593731, 1.742285052),
    (250, 0, 0.001, 0.7920767116, 0.785089123),
]
# theta, m, snr_db, eps, and the effective rate under each bound.
EFFECTIVE = [
    (0, 50, 0, 1e-05, 0.43106338, 0.36991149),
    (0.001, 50, 0, 1e-05, 0.42614856, 0.36510665),
    (0.01, 50, 0, 1e-05, 0.38586157, 0.32595162),
    (0.1, 50, 0, 1e-05, 0.19581094, 0.1491729),
    (0, 100, -10, 0.001, 0.046372304, 0.031456774),
    (0.001, 100, -10, 0.001, 0.046154682, 0.031271366),
    (0.01, 100, -10, 0.001, 0.044304466, 0.029703512),
    (0.1, 100, -10, 0.001, 0.032454782, 0.020088914),
    (0, 200, 10, 0.001, 2.6438931, 2.6346195),
    (0.001, 200, 10, 0.001, 2.476021, 2.4669572),
    (0.01, 200, 10, 0.001, 1.339328, 1.3303186),
    (0.1, 200, 10, 0.001, 0.23059484, 0.22279403),
    (0, 1000, 0, 0.01, 0.78195541, 0.78067793),
    (0.001, 1000, 0, 0.01, 0.63365478, 0.63239099),
    (0.01, 1000, 0, 0.01, 0.23106033, 0.22987595),
    (0.1, 1000, 0, 0.01, 0.037501302, 0.036700857),
]


def normal_error(snr, m, rate):
    return ndtr((rate * np.log(2) - jnp.log1p(snr)) * (1 + snr) * jnp.sqrt(m / (snr * (2 + snr))))


def random_links(seed, count):
    rng = np.random.default_rng(seed)
    theta, m = 10 ** rng.uniform([[-5], [1]], [[0], [4]], (2, count))
    return {"theta": theta, "m": m, "snr_db": rng.uniform(-20, 40, count)}


def test_adaptive_reference_values(backend):
    theta, m, snr_db, expected = np.array(ADAPTIVE).T
    np.testing.assert_allclose(
        fbl.effective_rate(theta=theta, m=m, snr_db=snr_db, eps="adaptive"), expected, 1e-8
    )


@pytest.mark.parametrize("codewords", [1, 3])
def test_an_adaptive_grid_against_a_search_at_each_gain(codewords):
    grid = {"theta": [0, 1e-5, 1e-3, 0.03, 1], "m": [10, 300, 1e5], "snr_db": np.arange(-20, 41, 4)}
    ds = fbl.sweep(**grid, eps="adaptive", codewords=codewords)
    points = ds.to_dataframe().reset_index().sample(12, random_state=codewords)
    expected = oracle.each(
        oracle_codes.adaptive, {x: points[x].to_numpy() for x in grid}, codewords=codewords
    )
    oracle.assert_close(points.effective_rate, expected)


@pytest.mark.parametrize("code", ["normal", "converse", "achievable"])
def test_the_adaptive_rate_against_a_scan(code):
    link, eps = (
        {"m": 100, "snr_db": np.array([[-15], [0], [20]]), "code": code},
        np.geomspace(1e-14, 0.95, 1500),
    )
    rates, sent = fbl.coding_rate(**link, eps=eps), fbl.adaptive_rate(**link, theta=0.02)
    scan, least = (e + (1 - e) * np.exp(-2 * r) for r, e in ((rates, eps), sent))
    assert (least <= scan * (1 + 1e-9)).all() and (least.ravel() > 0.999 * scan.min(1)).all()
    np.testing.assert_allclose(fbl.error_probability(**link, rate=sent.rate), sent.eps, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"clip": True, "codewords": 2}, {"code": "converse"}], ids=str)
def test_adaptive_is_never_below_the_papers_schemes(options):
    links = random_links(0, 40) | options
    adaptive = fbl.effective_rate(**links, eps="adaptive")
    for optimise in (fbl.optimal_eps, fbl.optimal_rate):
        assert (adaptive >= optimise(**links).effective_rate * (1 - 1e-8)).all()


@pytest.mark.parametrize("code", BOUNDS)
def test_reference_values_of_the_bounds(code):
    column = 3 + (code == "achievable")
    m, snr_db, eps, expected = np.array(CODING).T[[0, 1, 2, column]]
    assert np.abs(m * (fbl.coding_rate(m=m, snr_db=snr_db, eps=eps, code=code) - expected)).max() < 0.02
    theta, m, snr_db, eps, expected = np.array(EFFECTIVE).T[[0, 1, 2, 3, column + 1]]
    found = fbl.effective_rate(theta=theta, m=m, snr_db=snr_db, eps=eps, code=code)
    assert np.abs(m * (found - expected)).max() < 0.02


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("code", BOUNDS)
def test_the_bounds_against_slow_integrals(code, count):
    corners = np.array([[1, 4], [-3, 4], [-9, np.log10(0.5)]])
    shares = np.c_[np.array(list(np.ndindex(2, 2, 2))).T, np.random.default_rng(0).random((3, count))]
    m, g, eps = 10 ** (corners[:, :1] + np.diff(corners) * shares)
    rates = fbl.coding_rate(m=m, snr=g, eps=eps, code=code)
    assert np.abs(m * rates - np.vectorize(BOUNDS[code])(m, g, eps)).max() < 0.02
    np.testing.assert_allclose(fbl.error_probability(m=m, snr=g, rate=rates, code=code), eps, rtol=1e-3)


def test_the_achievable_bound_is_its_own_inverse_far_out():
    """The adaptive rate goes there, and errors then come from beyond the nearest rival's usual place."""
    rng = np.random.default_rng(3)
    link = {"m": 10 ** rng.uniform(2, 4, 500), "snr_db": rng.uniform(10, 50, 500), "code": "achievable"}
    eps = 10 ** rng.uniform(-200, -20, 500)
    rates = np.asarray(fbl.coding_rate(**link, eps=eps))
    sends = rates * link["m"] > 1e-3
    np.testing.assert_allclose(
        np.asarray(fbl.error_probability(**link, rate=rates))[sends], eps[sends], rtol=5e-3
    )


def test_achievable_is_never_above_the_converse():
    links, rng = random_links(1, 3000), np.random.default_rng(2)
    eps = np.minimum(10 ** rng.uniform(-9, 0, 3000), 0.9)
    link = {"m": links["m"], "snr_db": rng.uniform(-30, 40, 3000)}
    low, high = (fbl.coding_rate(**link, eps=eps, code=code) for code in ("achievable", "converse"))
    assert (low > 0).all() and (low <= high).all()
    assert (fbl.error_probability(**link, rate=low, code="converse") <= eps).all()
    few = {name: x[:12] for name, x in links.items()}
    for scheme in ({"eps": eps[:12]}, {"rate": 0.5}, {"eps": "adaptive"}):
        low, high = (fbl.effective_rate(**few, **scheme, code=code) for code in ("achievable", "converse"))
        assert (low <= high * (1 + 1e-9)).all()


@pytest.mark.parametrize("code", BOUNDS)
def test_without_a_signal_the_bounds_guess(code):
    eps = np.array([1e-9, 1e-3, 0.5, 0.99])
    np.testing.assert_allclose(
        fbl.coding_rate(m=50, snr_db=-200, eps=eps, code=code) * 50, -np.log2(1 - eps), 1e-3
    )


@pytest.mark.parametrize("code", BOUNDS)
def test_optima_under_a_bound_against_a_dense_scan(code):
    for link in (POINT, {"theta": 1, "m": 1e4, "snr_db": -20}):
        top = 4 * float(fbl.ideal_effective_rate(**link))
        for name, optimise, settings in (
            ("eps", fbl.optimal_eps, np.geomspace(1e-5, 0.7, 60)),
            ("rate", fbl.optimal_rate, np.geomspace(top / 30, top, 80)),
        ):
            best, scan = (
                optimise(**link, code=code),
                fbl.effective_rate(**link, **{name: settings}, code=code),
            )
            assert best.converged and scan.max() * (1 - 1e-6) <= best.effective_rate <= scan.max() * 1.003


@pytest.mark.parametrize(
    "scheme", [{"eps": 1e-3}, {"eps": 1e-3, "clip": True}, {"rate": 1}, {"eps": "adaptive"}]
)
@pytest.mark.parametrize("power", ["constant", "optimal"])
def test_a_gap_takes_decibels_off_the_snr(scheme, power):
    if power == "optimal" and scheme.get("eps") == "adaptive":
        power, scheme = "constant", {"eps": "optimal"}
    grid = {"theta": [0, 1e-3, 0.1], "m": [50, 500], "power": power} | scheme
    gapped = fbl.sweep(**grid, snr_db=np.arange(20), code=fbl.Normal(gap_db=[1, 4]))
    for gap in (1, 4):
        plain = fbl.sweep(**grid, snr_db=np.arange(20) - gap).effective_rate
        np.testing.assert_allclose(
            gapped.effective_rate.sel(gap_db=gap), plain, 1e-6 if power == "optimal" else 2e-8, 1e-10
        )


def test_the_gradient_by_the_gap():
    ds = fbl.sweep(**POINT, eps=1e-3, code=fbl.Normal(gap_db=2), gradient=["gap_db", "snr_db"])
    assert ds.grad_gap_db == pytest.approx(-ds.grad_snr_db.item(), rel=1e-7)


@pytest.mark.parametrize(
    "scheme",
    [
        {"eps": 1e-3},
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ({"eps": "adaptive"}, {"eps": 1e-3, "clip": True}, {"rate": 1.0})
        ),
        *(pytest.param({name: "optimal"}, marks=pytest.mark.slow) for name in ("eps", "rate")),
    ],
    ids=str,
)
def test_a_custom_code_that_is_the_normal_approximation(scheme):
    grid = {
        "theta": 0.01 if "optimal" in scheme.values() else [0, 0.3],
        "m": 200,
        "snr_db": 0,
        "codewords": 2,
    }
    grid |= scheme
    found, expected = (fbl.sweep(**grid, code=code) for code in (fbl.CustomCode(normal_error), "normal"))
    assert found.accuracy_met
    np.testing.assert_allclose(found.effective_rate, expected.effective_rate, rtol=1e-6)


@pytest.mark.parametrize(
    ("code", "scheme"),
    [
        ("normal", {"eps": "adaptive"}),
        ("converse", {"eps": 1e-3}),
        *(
            pytest.param(code, scheme, marks=pytest.mark.slow)
            for code in ("converse", "achievable", "bch:63")
            for scheme in ({"eps": 0.02}, {"rate": 8 / 7}, {"eps": "adaptive"})
        ),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*carried over")
def test_derivatives(code, scheme):
    def rate(x):
        return fbl.effective_rate(theta=0.01 * x[0], m=100 * x[1], snr_db=5 * x[2], code=code, **scheme)

    expected = [(rate(1 + step) - rate(1 - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    value, gradient = jax.jit(jax.value_and_grad(rate))(np.ones(3))
    np.testing.assert_allclose(value, rate(np.ones(3)), rtol=1e-6)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6 if code == "normal" else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["normal", *BOUNDS, fbl.CustomCode(normal_error)], ids=str)
def test_the_adaptive_choice_has_derivatives_and_works_in_float32(code):
    def sent(snr_db):
        return fbl.adaptive_rate(theta=0.01, m=100, snr_db=snr_db, code=code).rate

    assert jax.jit(jax.grad(sent))(3.0) == pytest.approx(float(sent(3.01) - sent(2.99)) / 0.02, rel=1e-3)
    expected = sent(np.array([-20.0, 3, 30]))
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(sent)(jnp.array([-20.0, 3, 30])), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "code", ["normal", pytest.param(fbl.CustomCode(normal_error), marks=pytest.mark.slow)], ids=str
)
def test_second_derivatives_under_the_adaptive_rate(code):
    """The first leaves the choice of the rate out, by the envelope theorem. The second must not."""

    def rate(x, code=code):
        return fbl.effective_rate(
            theta=0.01 * x[0], m=100, snr_db=5 * x[1], eps="adaptive", code=code, fading=fbl.NoFading()
        )

    steps = 1e-3 * np.eye(2)
    expected = [
        [
            sum(i * j * rate(1 + i * a + j * b, "normal") for i in (1, -1) for j in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(jax.jit(jax.hessian(rate))(np.ones(2)), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("code", "most"),
    [(fbl.Normal(), 1300), (fbl.CustomCode(normal_error), 1500), (Converse(), 4400), (Achievable(), 6300)],
    ids=str,
)
def test_the_slope_of_an_adaptive_psi_stays_quick_to_compile(code, most):
    def log_psi(x, theta, m):
        return Service(theta, m, None, 0 * m, code, Adaptive).log_excess(Snr.from_log(x))

    numbers = (np.zeros((160, 1)), np.ones(1), np.ones(1))
    assert jax.jit(lambda *xs: jax.jvp(log_psi, xs, xs)).lower(*numbers).as_text().count("\n") < most


def test_the_achievable_bound_has_a_slope_in_the_deepest_fades():
    def error(snr_db):
        return fbl.error_probability(m=100, snr_db=snr_db, rate=0.01, code="achievable")

    assert jax.jit(jax.grad(error))(-190.0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("least", [1e-9, 1e-15, 1e-200])
def test_a_grid_of_achievable_rates_against_each_eps_alone(least):
    """A grid interpolates in the backoff: on one piece, on two, or not at all."""
    link = {"m": np.array([[[10]], [[1000]]]), "snr_db": np.arange(-30, 41, 4)[:, None], "code": "achievable"}
    eps = np.geomspace(least, 0.5, 30)
    expected = np.concatenate([fbl.coding_rate(**link, eps=x) for x in eps], -1)
    assert np.abs(link["m"] * (fbl.coding_rate(**link, eps=eps) - expected)).max() < 0.005


LINKS = {
    "rician": {"fading": fbl.Rician(k_db=6)},
    "no fading": {"fading": fbl.NoFading(), "snr_db": 3},
    "trace": {"fading": fbl.Empirical(np.random.default_rng(0).exponential(size=20_000))},
    "memory": {"fading": fbl.Rayleigh(correlation=0.7)},
    "packets": {"traffic": fbl.Poisson(bits=100), "codewords": 2},
    "tang-zhang": {"power": "tang-zhang"},
}
CHOICES = [("normal", "eps", "adaptive")] + [
    (code, *scheme)
    for code in ("converse", "achievable", "bch:63")
    for scheme in (("eps", "adaptive"), ("eps", "optimal"), ("rate", "optimal"))
]
QUICK = {
    ("normal", "adaptive", "packets"),
    ("converse", "optimal", "rician"),
    ("bch:63", "adaptive", "tang-zhang"),
}


@pytest.mark.filterwarnings("ignore:.*carried over")
@pytest.mark.parametrize(
    ("code", "name", "word", "link"),
    [
        pytest.param(
            code,
            name,
            word,
            link,
            marks=[pytest.mark.slow] * ((code, word, link) not in QUICK or name == "rate"),
        )
        for i, (code, name, word) in enumerate(CHOICES)
        for j, link in enumerate(LINKS)
        if code == "normal" or (i + j) % 2 == 0 or (code, word, link) in QUICK
    ],
)
def test_a_design_holds_in_simulation(code, name, word, link):
    link = {"m": 63, "snr_db": 8, "delay": 12, "code": code, name: word} | LINKS[link]
    design = fbl.max_arrival_rate(**link, violation=1e-3)
    run = fbl.simulate(**link, arrival_rate=float(design.arrival_rate), blocks=300_000)
    assert design.feasible and run.bound == pytest.approx(1e-3, rel=5e-3) and run.interval[0] < 1e-3
    if "traffic" not in link and not isinstance(link.get("fading"), fbl.NoFading):
        assert run.violation > 1e-4 and run.theta == pytest.approx(float(design.theta), rel=0.1)


@pytest.mark.parametrize("ending", ["csv", "nc", "zarr"])
def test_code_is_an_axis(tmp_path, ending):
    from fbljax.cli.main import main

    line = "sweep --theta 0.01 --m 127.5 --snr-db 0,10 --eps adaptive --gap-db 2"
    line += " --code converse,achievable,normal,bch"
    assert main([*line.split(), "--out", str(tmp_path / f"r.{ending}")]) == 0
    rates = fbl.load(tmp_path / f"r.{ending}").effective_rate
    assert rates.code.values.tolist() == ["converse", "achievable", "Normal(gap_db=2.0)", "bch"]
    assert (np.diff(rates.transpose(..., "code")) < 0).all()
    expected = fbl.effective_rate(theta=0.01, m=127.5, snr_db=[-2, 8], eps="adaptive")
    np.testing.assert_allclose(rates.isel(code=2), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"code": "polar"}, "code = 'polar' is not valid"),
        ({"code": normal_error}, "CustomCode"),
        ({"code": "bch:100"}, "not a length of the BCH codes"),
        ({"code": "converse", "log_term": True}, "belongs to the normal approximation"),
        ({"code": "achievable", "power": "optimal"}, "convex and then concave"),
        ({"eps": "adaptive", "power": "optimal"}, "convex and then concave"),
        ({"eps": None, "rate": "adaptive"}, 'must be "optimal" or'),
        ({"eps": None, "ideal": True, "code": "converse"}, "ideal link"),
        ({"eps": None, "rate": 1.3, "code": "bch"}, "the nearest are .*1.2784"),
        ({"code": fbl.Normal(gap_db=99)}, "gap_db = 99"),
    ],
)
def test_bad_input(options, message):
    for function, target in (
        (fbl.sweep, {"theta": 0.01}),
        (fbl.max_arrival_rate, {"delay": 5, "violation": 0.1}),
    ):
        with pytest.raises(ValueError, match=message):
            function(**{"m": 200, "snr_db": 10, "eps": 0.01} | options, **target)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (0.1, "must be a function"),
        (lambda snr: snr, r"function of \(snr, m, rate\)"),
        (lambda snr, m, rate: rate, "not a probability"),
        (lambda snr, m, rate: 1 - normal_error(snr, m, rate), "falls as the rate rises"),
    ],
)
def test_a_bad_custom_code(error, message):
    with pytest.raises(ValueError, match=message):
        fbl.CustomCode(error)
