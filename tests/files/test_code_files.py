"""Made-up files of error curves in the shapes that simulators write, and their right values."""

import json

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from code_curves import CODES, POINTS, assert_codes, read, read_lines, rows

import fbljax as fbl
from fbljax.files.codes.mcs import nominal_rates

HARQ = {"m": 2000, "snr": "esn0", "errors": "block"}
MCS = {"k": 256, "m": 426}


@pytest.mark.parametrize(
    ("file", "arguments", "k", "lengths", "snr_db", "warning"),
    [
        ("crc_in_k.txt", {}, 48, [96], [-0.01], ""),
        ("crc_in_k.txt", {"k": 48}, 48, [96], [-0.01], ""),
        ("tbs_column.csv", {"k": 4000, "m": 5000}, 4000, [5000], [1.5], ""),
        ("tbs_column.csv", {"m": 5000}, 4000, [5000], [1.5], ""),
        ("uplink_table1.json", {}, 300, [406, 110, 63], [1, 11, 18], ""),
        ("uplink_table2.json", {}, 300, [499, 157, 84], [0, 7.5, 14], ""),
        ("uplink_table2.json", {"crc": 16}, 284, [499, 157, 84], [0, 7.5, 14], ""),
        ("table4.json", {"m": 400 / 5.332031}, 400, [76], [19], ""),
        ("table4.json", {}, 400, [271, 76, 51], [5.5, 19, 28], ""),
        ("several_mcs.csv", MCS | {"where": {"mcs": 4}}, 256, [426], [0], ""),
        ("several_mcs.csv", MCS | {"where": {"MCS": 9}}, 256, [426], [4.5], ""),
        ("several_mcs.csv", MCS | {"where": {"mcs": 14}}, 256, [426], [9], ""),
        ("fading_curve.txt", {}, 128, [128], [6], "RAYLEIGH"),
        ("modulation_column.csv", {}, 240, [120], [9], ""),
        ("beats_converse.csv", {}, 50, [50], [0.5], "no code is so good"),
        ("beats_converse.csv", {}, 50, [50], [0.5], "may be 3 dB off"),
        ("bpsk_title.csv", {"snr": "esn0"}, 64, [64], [6.51], "3.01 dB was added"),
        ("harq_rounds.csv", HARQ, 1800, [2000], [2.5], ""),
        ("remark_with_n.txt", {}, 256, [384], [-0.26], ""),
        ("dense_grid.csv", {"k": 200, "m": 200}, 200, [200], [3], ""),
        ("curve.mat", {"k": 64, "m": 64}, 64, [64], [4], ""),
    ],
)
def test_a_file_gives_its_right_codes(file, arguments, k, lengths, snr_db, warning):
    table, warned = read(CODES / file, **arguments)
    assert_codes(table, k / np.array(lengths), lengths, snr_db)
    assert warning in warned and bool(warning) == bool(warned)


@pytest.mark.parametrize(
    ("file", "arguments", "snr_db", "error"),
    [("tbs_column.csv", {"m": 5000}, 0.5, 0.4), ("harq_rounds.csv", HARQ, 2, 0.15)],
)
def test_errors_are_counted_against_the_trials(file, arguments, snr_db, error):
    table = fbl.read_codes(CODES / file, **arguments)
    found = fbl.error_probability(m=arguments["m"], rate=table.rates[0], snr_db=snr_db, code=table)
    assert found == pytest.approx(error)


@pytest.mark.parametrize(
    ("file", "arguments", "message"),
    [
        ("several_mcs.csv", MCS, "differ in 'mcs'"),
        ("several_mcs.csv", MCS | {"where": {"mcs": 5}}, "holds '4', '9', '14'"),
        ("several_mcs.csv", MCS | {"where": {"decoder": 5}}, "no one column 'decoder'"),
        ("summary_row.csv", {}, "line 6 is labelled 'Mean'"),
        ("crc_in_k.txt", {"crc": 16}, "no k with a CRC"),
        ("table4.json", {"crc": 400}, "leaves nothing"),
        ("table4.json", {"crc": -1}, "from zero up"),
    ],
)
def test_a_file_is_refused(file, arguments, message):
    with pytest.raises(ValueError, match=message):
        fbl.read_codes(CODES / file, **arguments)


@pytest.mark.parametrize(
    ("file", "nominal"),
    [
        ("uplink_table1.json", [0.740234, 2.730469, 4.816406]),
        ("uplink_table2.json", [0.601563, 1.914063, 3.609375]),
        ("table4.json", [1.476563, 5.332031, 7.866211]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*carried over")
def test_a_nominal_rate_names_its_code(file, nominal, backend):
    table = fbl.read_codes(CODES / file)
    link = {"theta": 0.001, "m": table.lengths, "snr_db": 25, "code": table}
    own = fbl.effective_rate(**link, rate=table.rates)
    np.testing.assert_allclose(fbl.effective_rate(**link, rate=np.array(nominal)), own, rtol=1e-12)
    with pytest.raises(ValueError, match="not that of a code"):
        fbl.effective_rate(**link, rate=1)


def test_the_standards_tables_are_whole():
    tables = [nominal_rates(table, False) for table in "1234"] + [
        nominal_rates(table, True) for table in "12"
    ]
    assert list(map(len, tables)) == [29, 28, 29, 27, 28, 28]
    assert all((np.diff(rates) > -0.004).all() for rates in tables)
    with pytest.raises(ValueError, match="not known for the uplink"):
        nominal_rates("3", True)


def test_schemes_that_round_to_one_length_stay_apart(tmp_path):
    x, errors = np.array(POINTS).T
    curves = {
        mcs: {"SNR_db": list(x + at), "CBS": {"100": {"BLER": list(errors)}}}
        for mcs, at in ((16, 10), (17, 11))
    }
    table, warned = read_lines(tmp_path, [json.dumps({"category": {1: {"index": {1: {"MCS": curves}}}}})])
    assert_codes(table, [100 / 39] * 2, [39, 39], [11, 10])
    found = fbl.error_probability(
        m=39, rate=np.array([2.5703, 2.5664]), snr_db=np.array([10, 11]), code=table
    )
    np.testing.assert_allclose(found, 0.01)
    assert not warned


def trace(codec, modem, eb_above_es, source=()):
    """As AFF3CT prints one, with an Es/N0 of 9 dB at 1e-2."""
    sections = {"Source": source, "Code": codec, "CRC": ["Size (in bit) = 16"], "Modulator": modem}
    lines = ["title=(N=999, K=7) in the second figure, beside 64-QAM over Rayleigh fading"]
    for name, parameters in (sections | {"Channel": ["Type = AWGN_FAST"]}).items():
        lines += [f"# * {name} --------", *(f"#    ** {parameter}" for parameter in parameters)]
    points = [f"{9 + x:.2f} | {9 + x + eb_above_es:.2f} || {p}" for x, p in POINTS]
    return [*lines, "# Es/N0 | Eb/N0 || FER", "#  (dB) |  (dB) ||    ", *points]


N = "Codeword size (N) = 192"
BPSK = ["Type = BPSK"]


@pytest.mark.parametrize(
    ("lines", "length", "snr_db"),
    [
        (trace(["Info. bits (K) = 48 + 16 (CRC)", N], BPSK, 6.02), 96, 12.01),
        (trace(["Info. bits (K) = 64", N], BPSK, 6.02), 96, 12.01),
        (trace(["Info. bits (K) = 64", N], BPSK, 4.77), 96, 12.01),  # its Eb counts the CRC
        (trace(["Info. bits (K) = 64", N], BPSK, 6.02, ["Info. bits (K) = 48"]), 96, 12.01),
        (trace(["Info. bits (K) = 64", "Codeword size (N) = 180 + 12 (tail bits)"], BPSK, 6.02), 96, 12.01),
        (
            trace(["Info. bits (K) = 64", "Codeword size (N_cw) = 256", "Frame size (N) = 192"], BPSK, 6.02),
            96,
            12.01,
        ),
        (trace(["Info. bits (K) = 64", N], ["Type = QAM", "Bits per symbol = 4"], 0), 48, 9),
        (trace(["Info. bits (K) = 64", N], ["Type = PAM", "Bits per symbol = 2"], 3.01), 48, 12.01),
        (trace(["Info. bits (K) = 64", N], ["Type = 16-PSK"], 0), 48, 9),
    ],
)
def test_aff3cts_traces(tmp_path, lines, length, snr_db):
    table, warned = read_lines(tmp_path, lines)
    assert_codes(table, [48 / length], [length], [snr_db])
    assert not warned


def save_hdf5(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update(variables)


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


def save_struct(path, variables):
    scipy.io.savemat(path, {"results": variables})


@pytest.mark.parametrize("save", [scipy.io.savemat, save_struct, save_npz, save_hdf5])
def test_variables(tmp_path, save):
    x, errors = np.array(POINTS).T
    path = tmp_path / "curves.mat"
    curves = {"EsN0_dB": x + 9, "BLER": np.c_[errors, errors], "k": [120, 240], "n": 480}
    save(path, curves | {"modulation": "16QAM", "channel": "Rayleigh", "weights": np.ones(7)})
    table, warned = read(path)
    assert_codes(table, [1, 2], [120, 120], [9, 9])
    assert "Rayleigh" in warned
    save(path, curves | {"k": 120})
    with pytest.raises(ValueError, match="differ in 'curve'"):
        read(path)
    save(path, {"a": x, "b": errors})
    with pytest.raises(ValueError, match="variables are: 'a', 'b'"):
        read(path)
    save(path, {"a": np.c_[x + 9, errors]})
    assert_codes(read(path, k=64, m=64, snr="esn0", errors="block")[0], [1], [64], [9])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for line in ["k,m,EsN0,BLER", *rows("64,64,{x},{p}")]:
        book.active.append(line.split(","))
    book.save(tmp_path / "curves.xlsx")
    assert_codes(read(tmp_path / "curves.xlsx")[0], [1], [64], [9])


def test_a_waterfall_of_thousands_of_points(tmp_path):
    x = np.linspace(2, 6, 3000)
    errors = np.asarray(fbl.error_probability(m=64, rate=1, snr_db=x - 2))
    table, _ = read_lines(tmp_path, ["EsN0,BLER", *map("{},{}".format, x, errors)], k=64, m=64)
    np.testing.assert_allclose(fbl.error_probability(m=64, rate=1, snr_db=x, code=table), errors, rtol=1e-4)
