"""Packed, nested, ragged and binary logs give the clean samples, or a message that names the cause."""

import bz2
import gzip
import io
import json
import lzma
import sys
import tarfile
import tempfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_trace_text import CLEAN, DB, POWERS, lines, read, read_powers  # noqa: F401
from test_trace_values import rayleigh_db, table

from fbljax.files.traces import bulk, json_text
from fbljax.files.traces.query import make_query
from fbljax.files.traces.reading import read_log

# ruff: noqa: F811 (the fixture is imported)

pytestmark = pytest.mark.filterwarnings("error")

H = POWERS**0.5 * np.exp(1j * np.arange(8))
FRAME = pd.DataFrame({"t": range(8), "snr_db": DB})
TWO = pd.DataFrame({"rnti": [1, 2] * 8, "snr_db": np.c_[np.ones(8), DB].ravel()})
SECOND, IN_DB = {"where": {"rnti": 2}}, {"unit": "db"}


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(write)


def tarred(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        (entry := tarfile.TarInfo("../up/t.csv")).size = len(CLEAN)
        archive.addfile(entry, io.BytesIO(CLEAN.encode()))


def npz(**arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def parquet(content):
    return written(lambda file: pq.write_table(pa.table(content), file, row_group_size=5))


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def hdf5(arrays, matlab=True):
    def write(file):
        with h5py.File(file, "w", userblock_size=512 * matlab) as root:
            for name, array in arrays.items():
                if matlab and array.dtype.kind == "c":
                    array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
                root[name] = np.atleast_2d(array).T if matlab else array
                if matlab:
                    root[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "note" else "double")

    start = b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM" if matlab else b""
    return start + written(write)[len(start) :]


def json_lines(records, **how):
    return "".join(json.dumps(record, **how) + "\n" for record in records)


def omnet(*vectors):
    rows = [
        f'r0,vector,{module},{name}:vector,,,"{" ".join(map(str, range(len(values))))}",'
        f'"{" ".join(map(str, values))}"\nr0,attr,{module},{name}:vector,unit,dB,,\n'
        for module, name, values in vectors
    ]
    return "run,type,module,name,attrname,attrvalue,vectime,vecvalue\n" + "".join(rows)


RECORDS = json_lines({"t": n, "ue": {"snr_db": v}} for n, v in enumerate(DB))
SHEET = [["t", "SNR [dB]", "note"], *([n, v] for n, v in enumerate(DB))]
VECTORS = omnet(("ue[0]", "rcvdSinrDl", [1, 2]), ("ue[1]", "rcvdSinrDl", DB), ("ue[1]", "delay", [1, 2]))
USERS = [[{"rnti": 1, "snr_db": 1}, {"rnti": 2, "snr_db": v}] for v in DB]

READ = {
    "gzip": (gzip.compress(CLEAN.encode("utf-16")), {}),
    "bzip2": (bz2.compress(CLEAN.encode()), {}),
    "xz of json": (lzma.compress(RECORDS.encode()), {}),
    "zip from a desktop": (zipped(**{"d/": "", "d/t.csv": CLEAN, "__MACOSX/d/._t.csv": "x"}), {}),
    "member": (zipped(**{"a.txt": "x", "d/B.csv.gz": gzip.compress(CLEAN.encode())}), {"member": "b.csv.gz"}),
    "tar": (written(tarred), {}),
    "npz": (npz(t=np.arange(8), snr_db=DB, fs=1e6, about={"pickled": True}), {}),
    "npz with labels": (npz(ue=np.array(["a", "b"] * 8), snr_db=TWO.snr_db), {"where": {"ue": "b"}}),
    "npz matrix": (npz(x=TWO.to_numpy()), {"column": 2, "where": {1: 2}} | IN_DB),
    "v7.3 complex": (hdf5({"h": H, "note": np.uint16([97, 98]), "fs": np.array(1.0)}), {}),
    "v7.3 matrix": (hdf5({"x": FRAME.to_numpy()}), {"column": 2} | IN_DB),
    "v7.3 struct": (hdf5({f"log/{name}": TWO[name].to_numpy() for name in TWO}), SECOND),
    "hdf5 records": (hdf5({"run": TWO.to_records(index=False)}, matlab=False), SECOND),
    "parquet": (parquet(TWO), SECOND),
    "parquet struct": (parquet({"rx": [{"snr_db": v, "taps": [1]} for v in DB], "ue": ["a"] * 8}), {}),
    "parquet text": (parquet({"snr_db": list(map(str, DB))}), {}),
    "xlsx": (workbook(log=SHEET), {}),
    "xlsx with a title": (workbook(log=[["Drive 3"], [], *([None, *row] for row in SHEET)]), {}),
    "sheet": (workbook(notes=[["x"]], Log=SHEET), {"member": "log"}),
    "json list": (json.dumps(DB), IN_DB),
    "json series": (
        json.dumps({"config": {"snr_db": 3}, "rnti": [1, 2] * 8, "snr_db": [*TWO.snr_db]}),
        SECOND,
    ),
    "json matrix": (json.dumps(FRAME.to_numpy().tolist()), {"column": 2} | IN_DB),
    "json rows": (json_lines(FRAME.to_numpy().tolist()), {"column": 2} | IN_DB),
    "json as text": (json_lines({"snr_db": str(v)} for v in DB), {}),
    "json after json": (json_lines(({"t": 1, "ues": users} for users in USERS), indent=2), SECOND),
    "json by user": (json.dumps([{"rnti": 1, "snr_db": [1, 2]}, {"rnti": 2, "snr_db": DB}]), SECOND),
    "json by key": (
        json_lines({"ue": {"7": {"snr": 1}, "8": {"snr": v}}} for v in DB),
        {"column": "8.snr"} | IN_DB,
    ),
    "json by antenna": (json_lines({"snr_db": [1, v]} for v in DB), {"where": {"item": 2}}),
    "json of other kinds": (
        json_lines([{"on": False}] * 2500) + RECORDS.replace('"t"', '"on":true,"t"'),
        {"where": {"on": True}},
    ),
    "json saved on windows": (("# log\n" + RECORDS + "\n").replace("\n", "\r\n").encode("utf-16"), {}),
    "json above a table": ('{"carrier": 3500}\n' + CLEAN, {}),
    **{
        f"pandas {x}": (TWO.to_json(orient=x), SECOND)
        for x in ("columns", "index", "records", "split", "table")
    },
    "omnet": (VECTORS, {"where": {"module": "ue[1]"}}),
    "omnet by name": (VECTORS.replace(",", ";"), {"column": "rcvdSinrDl", "where": {"module": "ue[1]"}}),
    "more cells at times": (
        "t,snr_db,cells\n" + "".join(f"{n},{v}{',7' * (1 + n % 3)}\n" for n, v in enumerate(DB)),
        {},
    ),
    "fewer cells at times": (
        "t;snr_db;note\n" + "".join(f"{n};{v}{';x' * (n % 2)}\n" for n, v in enumerate(DB)),
        {},
    ),
    "short header": ("time,snr_db\n" + lines("{n},{v},3,4"), {}),
    "long header": ("time,snr_db,a,b\n" + lines("{n},{v}"), {}),
    "beyond the header": ("time snr\n" + lines("{n} 1 2 {v}"), {"column": 4} | IN_DB),
    "labelled rows": (FRAME.T.to_csv(header=False), {}),
    "row of a table": (FRAME.T.to_csv(header=False, index=False), {"column": "row 2"} | IN_DB),
}


@pytest.mark.parametrize("form", READ)
def test_form_gives_the_clean_samples(read, form):
    content, options = READ[form]
    powers, skipped = read(content, **options)
    np.testing.assert_allclose(powers, POWERS, rtol=1e-13)
    assert skipped == 0


CODED = [*DB[:3], -125, *DB[3:]]
REFUSED = {
    "several members": (zipped(a=CLEAN, b=CLEAN), {}, "several files.*--member.*'a', 'b'"),
    "no such member": (zipped(a=CLEAN), {"member": "b"}, "no file named 'b'.*'a'"),
    "fault in a member": (zipped(a=CLEAN + "8,x\n"), {}, "in 'a', line 10"),
    "empty zip": (zipped(), {}, "no file"),
    "empty gzip": (gzip.compress(b""), {}, "empty"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], {}, "damaged.*gzip"),
    "cut xz": (lzma.compress(CLEAN.encode())[:-9], {}, "damaged.*xz"),
    "cut parquet": (parquet(TWO)[:-9], {}, "damaged.*Parquet"),
    "cut workbook": (workbook(log=SHEET)[:-99], {}, "damaged.*workbook"),
    "packed over and over": (zipped(a=zipped(a=zipped(a=zipped(a=CLEAN)))), {}, "packed more than 3"),
    "several sheets": (workbook(a=SHEET, b=SHEET), {}, "several sheets.*'a', 'b'"),
    "code in a sheet": (workbook(a=[["snr_db"], *zip(CODED)]), {}, "line 5: -125"),
    "code in parquet": (parquet({"snr_db": CODED}), {}, "row 4: -125"),
    "code in json lines": ("\n" + json_lines({"snr_db": v} for v in CODED), {}, "line 5: -125"),
    "code in a vector": (omnet(("ue", "sinr", CODED)), {}, "value 4: -125"),
    "only objects": (npz(x=np.array([{}, {}])), {}, "no numeric"),
    "deep json": ('{"a":' * 40 + "[1, 2]" + "}" * 40, IN_DB, "nested more than 32"),
    "bottomless json": ("[" * 100_000, IN_DB, "nested more than 32"),
    "deep hdf5": (hdf5({"a/" * 40 + "snr_db": np.array(DB)}), {}, "nested more than 32"),
    "cut json": (RECORDS[:-3], {}, "ends in the middle .* line 8"),
    "damaged json": (RECORDS.replace("9.75", "9,75"), {}, "line 5 is not valid JSON"),
    "word in json": (RECORDS.replace("9.75", "true"), {}, "line 5: 'ue.snr_db' is 'true'"),
    "two keys": (
        json_lines([{"dl": {"snr": 1}, "ul": {"snr": 2}}] * 2),
        {"column": "snr"},
        "'dl.snr', 2 'ul.snr'",
    ),
    "several modules": (VECTORS, {}, r"2 modules.*--where module=.*'ue\[0\]', 'ue\[1\]'"),
    "cut vector": (omnet(("ue", "sinr", DB)).replace(" 4.25", ""), {}, "7 values for 8 times"),
    "lost cell among blanks": (
        "t rsrq snr_db cqi\n" + lines("{n} -9 {v} 7") + "8 5.5 7\n",
        {},
        "line 10 has 3",
    ),
    "lost cell": ("t,x,snr_db,rsrp\n" + lines("{n},1,{v},-90") + "8,5.5,-90\n", {}, "line 10 has 3"),
    "stray separator": ("t,snr_db,cqi\n" + lines("{n},{v},7") + "8,,5.5,7\n", {}, "line 10 has 4"),
    "comma in a name": ("t,place,snr_db\n" + lines("{n},A,{v}") + "8,Gate,4,5.5\n", {}, "line 10 has 4"),
    "date and time": ("time rsrp snr_db\n" + lines("2024-01-05 10:00:0{n} -9 {v}"), {}, "line 2 has 4"),
    "units in rows": ("t rsrp rsrq snr_db\n" + lines("{n} -90 dBm -9 {v}"), {}, "line 2 has 5"),
    "title that names an snr": ("SNR log\n" + lines("{n} {v} 3"), IN_DB, "--column"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_doubtful_form_is_refused(read, form):
    content, options, message = REFUSED[form]
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        json_lines([{"snr_db": 10}, {"snr_db": None}, {"other": 1}, {"snr_db": float("nan")}, {"snr_db": 0}]),
        parquet({"snr_db": [10, None, None, None, 0]}),
        workbook(a=[["t", "snr_db"], [0, 10], [1], [2, "#N/A"], [3, "-"], [4, 0]]),
    ],
    ids=["json", "parquet", "xlsx"],
)
def test_missing_readings_are_counted(read, content):
    powers, skipped = read(content)
    assert (powers.tolist(), skipped) == ([10, 1], 3)


LONG = CLEAN + lines("{n},{v}") * 2000


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lambda x: zipped(a=x), lambda x: npz(x=np.zeros(len(x)))],
    ids=["gzip", "bzip2", "zip", "npz"],
)
def test_size_is_limited_after_unpacking_and_nothing_is_left(read, monkeypatch, tmp_path, pack):
    monkeypatch.setattr("fbljax.files.traces.values.MAX_BYTES", 20_000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(ValueError, match=r"limit .* unpacked it is larger"):
        read(pack(LONG.encode()))
    assert not any(tmp_path.iterdir())


def test_json_is_read_in_pieces_up_to_a_limit(read, monkeypatch):
    monkeypatch.setattr(json_text, "_CHARACTERS_AT_ONCE", 7)
    content = json_lines(({"snr_db": v, "note": "a\nb"} for v in CODED), indent=1)
    with pytest.raises(ValueError, match="line 13: -125"):
        read(content)
    monkeypatch.setattr(json_text, "MAX_CHARACTERS", 20)
    with pytest.raises(ValueError, match="the limit"):
        read(content)


@pytest.mark.parametrize(("module", "form"), [("pyarrow.parquet", "parquet"), ("openpyxl", "xlsx")])
def test_missing_extra_is_named(read, monkeypatch, module, form):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{form}\]"'):
        read(READ[form][0])


def test_hdf5_reads_no_other_file(tmp_path):
    (tmp_path / "other.h5").write_bytes(hdf5({"x": np.array(DB)}, matlab=False))
    with h5py.File(tmp_path / "t.h5", "w") as root:
        root["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "x")
        root.create_dataset("raw", (8,), float, external=[(str(tmp_path / "other.h5"), 0, 64)])
    with pytest.raises(ValueError, match="no numeric"):
        read_powers(tmp_path / "t.h5", unit="db")


def test_long_vectors_and_rows(read):
    levels = rayleigh_db(20_000)
    across = io.StringIO()
    np.savetxt(across, [np.arange(levels.size), levels], delimiter=",")
    for content, column in [
        (omnet(("ue", "sinr", levels.tolist())), None),
        (across.getvalue(), 2),
        (json.dumps([list(range(levels.size)), levels.tolist()]), 2),
        (npz(x=[np.arange(levels.size), levels]), 2),
    ]:
        np.testing.assert_allclose(read(content, column, "db")[0], 10 ** (levels / 10))


def test_very_wide_matrix_says_how_it_was_read(read):
    matrix = rayleigh_db(12 * 500).reshape(12, 500)
    with pytest.warns(UserWarning, match="12 samples are read down column 3.*'row 3'"):
        np.testing.assert_allclose(read(npz(x=matrix), 3, "db")[0], 10 ** (matrix[:, 2] / 10))
    np.testing.assert_allclose(read(npz(x=matrix), "row 3", "db")[0], 10 ** (matrix[2] / 10))


ROWS = table(time=range(3000), rnti=np.arange(3000) % 2, snr_db=rayleigh_db(3000), cqi=[7] * 3000)


def changed(row, text=ROWS):
    before, _, after = text.partition("\n1500,")
    return f"{before}\n{row}\n{after.partition(chr(10))[2]}"


BULK = {
    "plain": ROWS,
    "decimal commas": ROWS.replace(",", ";").replace(".", ",").replace("\n", ";\r\n"),
    "blanks": ROWS.replace(",", "  ").replace("\n", " \n "),
    "quoted": '"' + ROWS.replace(",", '","').replace("\n", '"\n"')[:-1],
    "late code under comments": ROWS.replace("00,0,", '00,0,NA,7\n# a "b\n1,0,').replace(
        "\n1501,1,", "\n1501,0,-125,7\n1501,1,"
    ),
    "separator in quotes": changed('1500,"0,5",7'),
    "one column": "snr_db\n" + lines("{v}\n", rayleigh_db(3000)),
    "short header": ROWS.replace(",cqi", ""),
    "both marks": changed("1500,0,1.5!5,7").replace(",", ";").replace(".", ",").replace(",5!", "."),
    **{
        row: changed(row)
        for row in [
            *(f"1500,0,{x},7" for x in ("NA", "", " -", "-Inf", "−3.5", "-125", "1_0", "x", '"3.5"', "1+2j")),
            *(
                "1500,0",
                "1500,0,1.5",
                "1500,0,,1.5,7",
                "# 1,0,3.5,7",
                ",,,",
                "",
                "Mean,0,3.5,7",
                "1700,0,3,7",
            ),
        ]
    },
}


@pytest.mark.parametrize("form", BULK)
def test_pandas_changes_neither_samples_nor_messages(tmp_path, monkeypatch, form):
    (path := tmp_path / "t.csv").write_bytes(BULK[form].encode())
    query = make_query(where={"rnti": 0} if form not in ("one column", "short header") else None, timed=True)

    def outcome():
        try:
            log = read_log(path, query)
        except ValueError as error:
            return str(error)
        return log.powers.tolist(), log.skipped, np.ravel(log.positions).tolist(), log.doubts

    monkeypatch.setattr("fbljax.files.delimited._CHARACTERS_AT_ONCE", 2000)
    expected, parsed, read_csv = outcome(), [], pd.read_csv
    for name, value in {"SMALLEST_BYTES": 0, "CHARACTERS_AT_ONCE": 8000, "FOOT_BYTES": 20_000}.items():
        monkeypatch.setattr(bulk, name, value)
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: parsed.append(frame := read_csv(*a, **k)) or frame)
    assert outcome() == expected
    assert sum(map(len, parsed)) > 500
