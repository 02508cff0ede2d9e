"""What a CSV file looks like, and what happens to one that another program saved again."""

import csv
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from test_files import assert_same, handmade

import fbljax as fbl
from fbljax.files.results import csv_format
from fbljax.files.results.formats import save

CLEAN = """\
theta,m,snr_db,effective_rate,converged
0.1,200.0,-5.0,0.25,true
0.1,200.0,5.0,NaN,false
0.0,200.0,-5.0,1e-07,true
0.0,200.0,5.0,1.5,true
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "r.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return fbl.load(tmp_path / "r.csv")

    return read


def test_layout_is_tidy(tmp_path):
    ds = handmade(("effective_rate", "converged"), theta=[0.1, 0.0], snr_db=[-5.0, 5.0], m=200.0)
    ds.effective_rate[:] = [[0.25, np.nan], [1e-7, 1.5]]
    ds.converged[0, 1] = False
    save(ds, tmp_path / "r.csv")
    assert (tmp_path / "r.csv").read_bytes() == CLEAN.encode()


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "+x", "-x", "@x", "\t=x", "1-2", "1e3", "TRUE", "'x", "=a,\nb"]
    ds = handmade(m=1.0, fading=[*texts, "rayleigh"])
    save(ds, tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(newline="") as file:
        assert [row["fading"] for row in csv.DictReader(file)] == [*("'" + t for t in texts), "rayleigh"]
    assert_same(fbl.load(tmp_path / "r.csv"), ds, ".csv")


def test_long_tables_are_written_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_format, "_ROWS_AT_ONCE", 500)
    ds = handmade(theta=np.linspace(0, 1, 200), m=np.arange(1.0, 151.0))
    tracemalloc.start()
    save(ds, tmp_path / "r.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "r.csv").stat().st_size / 3
    assert_same(fbl.load(tmp_path / "r.csv"), ds, ".csv")


RESAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "capitals": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , "),
    "title and blank rows": "Results of Monday\n\n" + CLEAN.replace("false\n", "false\n\n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "row index": "," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "spellings": CLEAN.replace("NaN", "").replace("-5.0", "−5", 1).replace("true", "1"),
    "sorted": HEADER + "".join(ROWS[n] for n in (0, 3, 2, 1)),
}


@pytest.mark.parametrize("form", RESAVED)
def test_resaved_file_reads_the_same(read, form):
    xr.testing.assert_identical(read(RESAVED[form]), read(CLEAN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER, "no rows"),
        ("".join(ROWS), "no header"),
        (HEADER + "".join(ROWS[:3]), "2 theta x 2 snr_db.*missing"),
        (CLEAN + ROWS[0], "repeated"),
        (HEADER + "".join(ROWS[:3]) + ROWS[0], "repeated"),
        (CLEAN.replace(",1.5,true", ",1."), "line 5 has 4 cells"),
        (CLEAN.replace("0.25", "0,25"), "line 2 has 6 cells"),
        (CLEAN.replace("0.25", "25%"), "line 2: effective_rate is '25%'"),
        (CLEAN.replace("false", "FALSCH"), "line 3: converged is 'FALSCH'"),
        (CLEAN.replace("200.0", '"2,000"'), "thousands separators"),
        (CLEAN.replace("0.0,200.0", ",200.0"), "theta = nan"),
        (CLEAN.replace("converged", "notes"), "column 'notes'"),
        (CLEAN.replace("converged", "m"), "two columns named m"),
        (("Café\n" + CLEAN).encode("cp1252"), "UTF-8"),
        ("theta,m\n1,2\n", "results"),
    ],
)
def test_doubtful_file_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
