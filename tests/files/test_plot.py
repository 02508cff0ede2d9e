"""`fbl.plot` chooses a plot from the dimensions, and draws only what is valid."""

from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from test_files import handmade

import fbljax as fbl
from fbljax.files.plots.layout import Layout, choose_layout, suits_log

THETA = np.geomspace(1e-4, 1, 13)
SNR_DB = np.arange(-10.0, 31.0, 4.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("sizes", "layout"),
    [
        ({"theta": 1, "m": 5}, Layout("m")),
        ({"theta": 8, "m": 30}, Layout("m", lines="theta")),
        ({"theta": 9, "m": 30}, Layout("m", y="theta")),
        ({"theta": 40, "m": 2, "snr_db": 21}, Layout("theta", y="snr_db", panels=("m",))),
        ({"theta": 4, "m": 2, "snr": 21, "eps": 3}, Layout("snr", lines="theta", panels=("m", "eps"))),
    ],
)
def test_layout_follows_the_dimensions(sizes, layout):
    assert choose_layout({name: np.arange(size) for name, size in sizes.items()}) == layout


@pytest.mark.parametrize(
    ("values", "units", "expected"),
    [
        (THETA, "1/bit", True),
        ([0, 0.001, 0.01, 0.1], "1/bit", True),
        ([100, 200, 500, 1000, 2000], "1", True),
        (np.linspace(1e-4, 1, 50), "1/bit", False),
        ([200, 1000], "1", False),
        ([0, 1], "1", False),
        ([1, 10, 100], "dB", False),
    ],
)
def test_log_scale_where_it_suits(values, units, expected):
    assert suits_log(np.array(values), units) == expected


def test_lines_are_sorted_and_labelled():
    ds = handmade(theta=THETA[::-1], m=[200.0, 200.0001], snr_db=10.0)
    (ax,) = fbl.plot(ds).axes
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "QoS exponent (1/bit)")
    assert ax.get_ylabel() == "effective rate (bit/channel use)"
    assert ax.get_title() == "snr_db = 10 dB"
    assert [text.get_text() for text in ax.get_legend().texts] == ["200", "200.0001"]
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [THETA, ds.effective_rate[::-1, 1]])


@pytest.mark.parametrize("snr_db", [0.0, SNR_DB])
def test_zero_stays_on_a_log_axis(snr_db):
    ax = fbl.plot(handmade(theta=[0, *THETA], snr_db=snr_db)).axes[0]
    assert ax.get_xscale() == "symlog"
    assert ax.get_xlim()[0] < 0 < 1 < ax.get_xlim()[1]


def test_heat_maps_share_a_scale_and_keep_their_orientation():
    ds = handmade(theta=THETA, m=[200.0, 1000.0], snr_db=SNR_DB)
    first, second, bar = fbl.plot(ds).axes
    np.testing.assert_array_equal(second.collections[0].get_array(), ds.effective_rate[:, 1].T)
    assert first.collections[0].get_clim() == (ds.effective_rate.min(), ds.effective_rate.max())
    assert (second.get_title(), second.get_ylabel()) == ("m = 1000 channel uses", "mean SNR (dB)")
    assert bar.get_ylabel() == "effective rate (bit/channel use)"
    assert fbl.plot(ds.effective_rate.sel(m=200), x="snr_db").axes[0].get_xlabel() == "mean SNR (dB)"


@pytest.mark.parametrize(("flag", "note"), [("converged", "2 not converged"), ("feasible", "2 infeasible")])
def test_invalid_points_are_left_out(flag, note):
    ds = handmade(("effective_rate", flag), m=np.arange(1.0, 41.0))
    ds[flag][[0, 2]] = False
    (ax,) = fbl.plot(ds).axes
    assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [0, 2]
    assert ax.lines[0].get_markevery() == [1]
    assert note in ax.get_title()
    assert np.isfinite(ds.effective_rate).all()


def test_nothing_valid_still_draws(tmp_path):
    ds = handmade(("eps_opt", "converged"), theta=THETA, snr_db=SNR_DB)
    ds.converged[:] = False
    assert fbl.plot(ds, tmp_path / "r.png").axes[0].collections[0].get_array().mask.all()


def test_lazy_data_are_read_once_and_only_for_a_possible_layout():
    reads = []
    ds = handmade(theta=THETA, m=np.arange(1.0, 19), snr_db=np.arange(17.0), eps=[0.1, 0.2]).chunk()
    lazy = ds.effective_rate.data
    ds.effective_rate.data = lazy.map_blocks(lambda x: reads.append(x.size) or x, meta=np.empty((0,) * 4))
    with pytest.raises(ValueError, match="26 panels"):
        fbl.plot(ds)
    assert not reads
    fbl.plot(ds.isel(theta=0, eps=0))
    assert len(reads) == 1


def test_control_characters_are_spelled_out(tmp_path):
    fbl.plot(handmade(m=[1.0, 2.0], power=["a\x01b", "c"]), tmp_path / "r.svg")
    assert ElementTree.parse(tmp_path / "r.svg") and r"a\x01b" in (tmp_path / "r.svg").read_text()


def test_text_is_never_mathematics(tmp_path):
    ds = handmade(m=[1.0, 2.0], fading=["_a", r"$\nonsense$"], rule=r"$\frac$")
    for x in ("m", "fading"):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            fbl.plot(ds, tmp_path / "r.svg", x=x)
        assert all(text in (tmp_path / "r.svg").read_text() for text in ("_a<", r"$\nonsense$", r"$\frac$"))


@pytest.mark.parametrize(("ending", "start"), [(".png", b"\x89PNG"), (".PDF", b"%PDF")])
def test_writing_a_file_changes_no_global_state(tmp_path, ending, start):
    before = dict(dict.items(matplotlib.rcParams))
    fbl.plot(handmade(m=[1.0, 2.0]), tmp_path / f"r{ending}")
    assert (tmp_path / f"r{ending}").read_bytes().startswith(start)
    assert dict(dict.items(matplotlib.rcParams)) == before
    assert pyplot.get_fignums() == []


def test_failed_plot_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(Figure, "savefig", fail)
    (tmp_path / "r.png").write_text("old")
    with pytest.raises(OSError, match=r"disk full.*r\.png"):
        fbl.plot(handmade(m=[1.0, 2.0]), tmp_path / "r.png")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"r.png": "old"}


def test_draws_into_given_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    ds = handmade(("effective_rate", "eps_opt"), m=[1.0, 2.0])
    ds.eps_opt[:] = [1e-2, 1e-6]
    assert fbl.plot(ds, variable="eps_opt", ax=right) is figure
    assert (len(left.lines), len(right.lines), right.get_yscale()) == (0, 1, "log")


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ({"m": 1.0}, {}, "single point"),
        ({"m": []}, {}, "empty"),
        ({"theta": range(20), "m": range(20), "snr": range(17)}, {}, r"17 panels.*ds\.sel\(snr="),
        ({"m": [1, 2]}, {"variable": "eps_opt"}, "choose from effective_rate"),
        ({"m": [1, 2]}, {"x": "theta"}, "choose from m"),
        ({"m": [1, 2]}, {"path": "r.doc"}, "unknown ending"),
        ({"theta": [1, 2], "m": [1, 2], "snr": [1, 2]}, {"ax": Figure().add_subplot()}, "one panel"),
    ],
)
def test_refusals_say_what_to_do(parameters, options, message):
    with pytest.raises(ValueError, match=message):
        fbl.plot(handmade(**parameters), **options)
    assert pyplot.get_fignums() == []
