"""Made-up logs in the shapes that devices and simulators write, and their right values."""

import warnings
from pathlib import Path

import pytest

import fbljax as fbl

LOGS = Path(__file__).parents[1] / "data" / "logs"
DB = {"unit": "db"}


@pytest.mark.parametrize(
    ("file", "options", "count", "snr_db", "warning"),
    [
        ("zero_dbm.csv", {"column": "rsrp", "missing": 0}, 11, -88.8024, "received level"),
        ("code_125.csv", {"missing": -125}, 11, 11.1976, None),
        ("idle_zeros.csv", DB, 40, 27.6627, "28 of the trace's 40 readings are exactly 0"),
        ("idle_zeros.csv", DB | {"missing": 0}, 12, 32.8863, None),
        ("srsue_detached.csv", DB, 15, 24.92, "3 of the trace's 15 readings are exactly 0"),
        ("srsue_detached.csv", DB | {"where": {"is_attached": 1}}, 12, 25.8863, None),
        ("all_zero.txt", DB, 30, 0, "every reading of the trace is the same"),
        ("two_ues.txt", {}, 800, 14.6336, "'rnti' splits"),
        ("two_ues.txt", {"where": {"rnti": 1}}, 400, 14.3362, "correlated (0.96)"),
        ("ns3_ragged.txt", {}, 12, 10.8863, None),
        ("short_header.txt", {"column": "sinr"}, 12, 10.8863, None),
        ("short_header.txt", {}, 12, 10.8863, None),
        ("omnet_csvr.csv", DB | {"column": "vecvalue"}, 12, 10.8863, None),
        ("omnet_csvr.csv", {}, 12, 10.8863, None),
        ("metrics.jsonl", {"column": "pusch_snr_db"}, 12, 10.8863, None),
        ("metrics.jsonl", {}, 12, 10.8863, None),
        ("packets.json", DB | {"column": "rx.snr"}, 12, 10.8863, None),
        ("packets.json", DB, 12, 10.8863, None),
        ("log.csv.gz", {}, 12, 10.8863, None),
        ("v73.mat", {}, 12, 10.8863, None),
        ("csi_wide.mat", {"column": 10}, 40, 52.4634, None),
        ("h_pathgain.npy", {}, 200, -120.0943, "the fading but not the mean SNR: give that as snr_db"),
        ("list_in_last_cell.csv", DB | {"column": 3}, 12, -64.7549, "must be levels"),
        ("console_table.txt", DB | {"column": "pusch"}, 24, 17.2938, None),
        ("mixed_records.jsonl", {}, 20, 16.2535, None),
    ],
)
def test_log_gives_its_right_value(file, options, count, snr_db, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trace = fbl.read_trace(LOGS / file, **options)
    assert (trace.count, trace.snr_db) == (count, pytest.approx(snr_db, abs=5e-5))
    assert [warning in str(found.message) for found in caught] == [True] * bool(warning)
    assert all(found.filename == __file__ for found in caught)


@pytest.mark.parametrize(("file", "code"), [("zero_dbm.csv", 0), ("code_125.csv", -125)])
def test_placeholder_is_refused_with_its_line_and_the_remedy(file, code):
    with pytest.raises(ValueError, match=rf"line 6: {code} .*missing={code} \(--missing {code}\)"):
        fbl.read_trace(LOGS / file, column=2)
