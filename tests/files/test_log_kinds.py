"""Logs with lists, repeated headings, records of other kinds, bytes, user blocks, and OMNeT++'s CSV-S."""

import json
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fbljax as fbl

LOGS = Path(__file__).parents[1] / "data" / "logs"
SNR_DB = [12.5, 7.0, -3.25, 15.0, 9.5, 4.0]


def assert_samples(trace, snr_db=SNR_DB, skipped=0):
    powers = 10 ** (np.array(snr_db) / 10)
    assert (trace.count, trace.skipped) == (len(snr_db), skipped)
    assert trace.snr_db == pytest.approx(10 * np.log10(powers.mean()))


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "log").write_text("\n".join(lines) + "\n")
        return fbl.read_trace(tmp_path / "log", **{"unit": "db"} | options)

    return read


@pytest.mark.parametrize(
    "row",
    [
        "CSI,st1,{},-95,[11 24 17 27 14 13 23 14 17 27 ]",
        "CSI;st1;{};-95;[11, 24, 17, 27, 14, 13, 23, 14, 17, 27]",
        'CSI,st1,{},-95,"11 24 17 27 14 13 23 14 17 27"',
        "CSI,st1,{},-95,11 24 17 27 14 13 23 14 17 27",
        "CSI\tst1\t{}\t-95\t(11,24,17,27,14,13,23,14,17,27)",
        "CSI st1 {} -95 [11,24,17,27,14,13,23,14,17,27]",
    ],
)
def test_a_list_in_a_cell_does_not_decide_the_separator(read, row):
    assert_samples(read(map(row.format, SNR_DB), column=3))


@pytest.mark.parametrize("name", ["CH", "chan", "Ch No", "RF channel"])
def test_mixed_channels_are_named(read, name):
    lines = (LOGS / "scanner_ch.csv").read_text().replace("CH", name).splitlines()
    with pytest.warns(UserWarning) as caught:
        trace = read(lines, column=3)
    assert (trace.count, trace.snr_db) == (120, pytest.approx(-75.0524, abs=1e-4))
    assert any(f"{name!r} splits" in str(warning.message) for warning in caught)
    with pytest.warns(UserWarning) as caught:
        trace = read(lines, column=3, where={name: 1300})
    assert (trace.count, trace.snr_db) == (60, pytest.approx(-72.1844, abs=1e-4))
    assert not any("splits" in str(warning.message) for warning in caught)


def test_a_heading_may_come_again_in_a_long_log(read):
    page = ["", "---DL---|---UL---", "rnti cqi | snr mcs", *(f"4a01 12 | {x} 18" for x in SNR_DB)]
    assert_samples(read(page * 2000), SNR_DB * 2000)


def test_a_repeated_header_of_a_csv_file_is_named(read):
    with pytest.raises(ValueError, match="line 8: the header is repeated"):
        read(["time,snr", *(f"{t},{x}" for t, x in enumerate(SNR_DB))] * 2)


@pytest.mark.parametrize(
    ("other", "skipped"),
    [
        ({"cpu": 0.2}, 0),
        ({"type": "load"}, 0),
        ({"type": "radio"}, 6),
        ({}, 6),
        ({"error": "timeout"}, 6),
        ({"snr": None, "cpu": 0.2}, 6),
    ],
)
def test_only_a_record_of_the_same_kind_misses_a_reading(read, other, skipped):
    records = [x for snr in SNR_DB for x in ({"t": 0, "type": "radio", "snr": snr}, {"t": 0} | other)]
    assert_samples(read(map(json.dumps, records)), skipped=skipped)
    assert_samples(read([json.dumps(records)]), skipped=skipped)


def test_records_of_another_kind_are_not_skipped_readings():
    assert fbl.read_trace(LOGS / "mixed_records.jsonl").skipped == 0


RUN = "$speed=3, #0 - General-0-20240101-10:00:00-4242"
UES = [f"sinr:vector Net.ue[{ue}].phy" for ue in (0, 1)]
VERTICAL = [f'"{UES[0]} ({RUN})",,"delay:vector Net.app ({RUN})",']
VERTICAL += [f"{t / 10},{x}," + (f"{t},0.5" if t < 3 else ",") for t, x in enumerate(SNR_DB)]
SHEETS = {
    "one vector": [f'"{UES[0]} ({RUN})",', *(f"{t / 10},{x}" for t, x in enumerate(SNR_DB))],
    "a name alone": ["sinr:vector,", *(f"{t / 10},{x}" for t, x in enumerate(SNR_DB))],
    "cOutVector": [
        "SINR Net.ue (#0 - General-0);",
        *(f"{t};{x}".replace(".", ",") for t, x in enumerate(SNR_DB)),
    ],
    "vertical": VERTICAL,
    "under a title": ["sep=,", "Run 7", *VERTICAL],
    "mixed": [
        "",
        "**** SCALARS ****",
        "run,sent",
        "a,5",
        "",
        "**** VECTORS ****",
        *VERTICAL,
        "",
        "**** STATISTICS ****",
        "run,mean",
        "a,3",
    ],
    "joined": [
        f't,"delay:vector Net.app({RUN})","{UES[0]}({RUN})"',
        *(line for t, x in enumerate(SNR_DB) for line in (f"{t},,{x}", f"{t}.5,0.1,")),
    ],
    "horizontal": [
        "run,repetition,module,name,rowtype,data...",
        "a,0,Net.ue,sinr:vector,TIME,0,1,2,3,4,5",
        "a,0,Net.ue,sinr:vector,VALUE," + ",".join(map(str, SNR_DB)),
    ],
}


@pytest.mark.parametrize("column", [None, "sinr"])
@pytest.mark.parametrize("layout", SHEETS)
def test_omnets_export_for_spreadsheets(read, layout, column):
    assert_samples(read(SHEETS[layout], column=column))


def test_the_vectors_of_several_modules_are_not_mixed(read):
    lines = [",".join(f'"{ue} ({RUN})",' for ue in UES), *(f"{t},1.5,{t},{x}" for t, x in enumerate(SNR_DB))]
    with pytest.raises(ValueError, match="for 2 modules"):
        read(lines)
    assert_samples(read(lines, where={"module": "Net.ue[1].phy"}))
    assert_samples(read(lines, column=f"{UES[1]} ({RUN})"))
    assert_samples(read(lines, column=4))


@pytest.mark.parametrize(
    "kind", [pa.binary(), pa.large_binary(), pa.binary(2), pa.dictionary(pa.int8(), pa.binary())], ids=str
)
def test_parquet_with_bytes(tmp_path, kind):
    addresses = pa.array([b"\xff\x01"] * 3 + [b"ab"] * 3, kind)
    pq.write_table(pa.table({"mac": addresses, "snr_db": SNR_DB}), tmp_path / "log")
    assert_samples(fbl.read_trace(tmp_path / "log"))
    assert_samples(fbl.read_trace(tmp_path / "log", where={"mac": "ff01"}), SNR_DB[:3])
    assert_samples(fbl.read_trace(tmp_path / "log", where={"mac": "ab"}), SNR_DB[3:])


@pytest.mark.parametrize("name", ["log.h5", "log.mat"])
@pytest.mark.parametrize(("size", "text"), [(512, b""), (4096, b"Drive test 7\n")])
def test_hdf5_with_a_user_block(tmp_path, name, size, text):
    with h5py.File(tmp_path / name, "w", userblock_size=size) as file:
        file["snr_db"] = SNR_DB
    with (tmp_path / name).open("rb+") as file:
        file.write(text)
    assert_samples(fbl.read_trace(tmp_path / name))
