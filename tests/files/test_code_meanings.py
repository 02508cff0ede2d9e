"""A column or a line that changes what a curve means is used or asked about. Others do no harm."""

import numpy as np
import pytest
from code_curves import assert_codes, read, read_lines, rows

import fbljax as fbl

SIZE = {"k": 240, "m": 240}
SAID = SIZE | {"snr": "esn0", "errors": "block"}
PLAIN = ["EsN0,BLER", *rows("{x},{p}")]


@pytest.mark.parametrize(
    ("name", "length"),
    [
        *(
            (name, 80)
            for name in ("QAM64", "64 QAM", "64-QAM", "qam_64", "64qam", "QAM-64", "64‑QAM", "64-ary QAM")
        ),
        *((name, 160) for name in ("8PSK", "8-PSK", "PSK8")),
        ("32APSK", 96),
        ("4-QAM", 240),
        ("pi/2-BPSK", 480),
    ],
)
@pytest.mark.parametrize("place", ["title", "setting", "foot", "column", "label"])
def test_a_modulation_is_used(tmp_path, name, length, place):
    curve = rows("{x},{p}", 15)
    lines = {
        "title": [f"# k=240, n=480 {name}", "EsN0,BLER", *curve],
        "setting": ["k,240", "n,480", "beside QPSK", f"Modulation = {name}", "EsN0,BLER", *curve],
        "foot": ["k=240 n=480", "EsN0,BLER", *curve, f"# measured with {name}"],
        "column": ["Mod,k,n,EsN0,BLER", *(f"{name},240,480,{line}" for line in curve)],
        "label": ["series,k,n,EsN0,BLER", *(f"LDPC {name} 1/2,240,480,{line}" for line in curve)],
    }
    table, warned = read_lines(tmp_path, lines[place])
    assert_codes(table, [240 / length], [length], [15])
    assert not warned


@pytest.mark.parametrize(
    ("lines", "arguments", "k", "lengths", "snr_db"),
    [
        (["k,n,modulation order,EsN0,BLER", *rows("240,480,16,{x},{p}")], {}, 240, [120], [9]),
        (["k,n,QAM,EsN0,BLER", *rows("240,480,16,{x},{p}")], {}, 240, [120], [9]),
        (["k=240 n=480 bits/symbol = 4", *PLAIN], {}, 240, [120], [9]),
        (["k=240 n=480, with a mask", *PLAIN], {}, 240, [240], [9]),
        (["k,mod,code rate,EsN0,BLER", *rows("240,16QAM,1/2,{x},{p}")], {}, 240, [120], [9]),
        (
            ["k,n,mod,EsN0,BLER", *rows("240,480,QPSK,{x},{p}", 3), *rows("240,480,16QAM,{x},{p}")],
            {},
            240,
            [240, 120],
            [3, 9],
        ),
        (["# k=240 n=480", *PLAIN, "# n=240", *rows("{x},{p}", 12)], {}, 240, [240, 120], [9, 12]),
        (["n,EsN0,BLER", *rows("480,{x},{p}"), *rows("240,{x},{p}", 12)], SIZE, 240, [240], [9]),
        (["k=240 n=480 4-PAM", "EbN0,BLER", *rows("{x},{p}")], {}, 240, [120], [12.01]),
        (["k=240 n=480 BPSK", *PLAIN], {"m": 480}, 240, [480], [9]),
        (["k,crc,m,EsN0,BLER", *rows("256,16,240,{x},{p}")], {"crc": 16}, 240, [240], [9]),
        (["k,crc,m,EsN0,BLER", *rows("256,CRC16,240,{x},{p}")], {"k": 240}, 240, [240], [9]),
        (["k,crc,m,EsN0,BLER", *rows("240,16,240,{x},{p}")], {"crc": 0}, 240, [240], [9]),
        (["k,m,EbN0,BLER", *rows("256,256,{x},{p}")], {"crc": 16}, 240, [256], [9]),
        (["TBS,CBS,m,EsN0,BLER", *rows("240,256,240,{x},{p}")], {}, 240, [240], [9]),
        (["EsN0,TB errors,TBs", *rows("{x},{lost},100000")], SIZE, 240, [240], [9]),
        (["EsN0,BLER_tx1,BLER_tx2", *rows("{x},{p},0")], SIZE, 240, [240], [9]),
    ],
)
def test_sizes_are_used(tmp_path, lines, arguments, k, lengths, snr_db):
    table, warned = read_lines(tmp_path, lines, **arguments)
    assert_codes(table, k / np.array(lengths), lengths, snr_db)
    assert not warned


def test_a_row_of_units_is_used(tmp_path):
    table, _ = read_lines(tmp_path, ["EsN0,BLER", "dB,%", "9,1", "10,0.06"], **SIZE)
    assert_codes(table, [1], [240], [9])


def two_curves(name, first, second, gap=2.0):
    return [f"{name},EsN0,BLER", *rows(first + ",{x},{p}"), *rows(second + ",{x},{p}", 9 + gap)]


@pytest.mark.parametrize(
    ("lines", "arguments", "message"),
    [
        (two_curves("decoder", "SC", "SCL", 0.01), SIZE, "differ in 'decoder'"),
        (two_curves("List size", "8", "32", 0.01), SIZE, "differ in 'List size'"),
        (two_curves("channel", "AWGN", "TDL-A"), SIZE, "differ in 'channel'"),
        (two_curves("rate", "0.5", "0.75"), SIZE, "differ in 'rate'"),
        (two_curves("iterations", "5", "50"), SIZE, "differ in 'iterations'"),
        (two_curves("zeta", "a", "b", 10), SIZE, "differ in 'zeta'"),
        (two_curves("zeta", "a", "b", 0.25), SIZE, "differ in 'zeta'"),
        (two_curves("max_iter", "20", "50", -0.01), SIZE, "differ in 'max_iter'"),
        (["k=240 n=480 MCS=14", *PLAIN], {}, "does not follow from 'MCS=14'"),
        (two_curves("", "a", "b"), SIZE, "differ in 'column 1'"),
        (
            ["zeta,EsN0,BLER", *rows("a,{x},{p}"), "b,7,0.2", "b,8,0.04", "b,9,0.006"],
            SIZE,
            "differ in 'zeta'",
        ),
        (["# SC", *PLAIN, "# SCL", *rows("{x},{p}", 8)], SIZE, "the remark '# SCL' starts another curve"),
        (["k=240 n=480 GMSK", *PLAIN], {}, "does not follow from 'GMSK'"),
        (["k=240 n=480", "modulation: custom", *PLAIN], {}, "does not follow from 'modulation: custom'"),
        (["k=240 n=480 M=16", *PLAIN], {}, "does not follow from M=16"),
        (["k=240 n=480, QPSK or 16QAM", *PLAIN], {}, "'QPSK' and '16QAM'"),
        (["k,n,modulation,EsN0,BLER", *rows("240,480,QAM,{x},{p}")], {}, "column 'modulation'"),
        (["k,n,modulation,EsN0,BLER", *rows("240,480,4,{x},{p}")], {}, "column 'modulation'"),
        (["k,n,MCS,EsN0,BLER", *rows("240,480,14,{x},{p}")], {}, "column 'MCS'"),
        (["k,n,M,EsN0,BLER", *rows("240,480,64,{x},{p}")], {}, "'M' does not seem"),
        (["k,n,mod,Qm,EsN0,BLER", *rows("240,480,QPSK,6,{x},{p}")], {}, "'mod' and 'Qm' disagree"),
        (["TBS,CBS,m,EsN0,BLER", *rows("9000,4536,9000,{x},{p}")], {}, "two sizes"),
        (["k=64 or k=128, n=480", *PLAIN], {}, "both k=64 and k=128"),
        (["EsN0,BLER1,BLER2", *rows("{x},{p},{p}")], SIZE, "does not name one SNR and one rate"),
        (["SNR,simulated BER", *rows("{x},{p}")], SAID, "does not name one SNR and one rate"),
        (["EbN0,outcome", *rows("{x},{p}")], SAID, "is not Es/N0"),
        (rows("{x},{p},0.5"), SAID, "are no count"),
        (["k,m,EsN0,BLER", *rows("240,240,{x},{p}"), "100,240,3,0.1"], {}, "line 6: .* has 1 SNR"),
    ],
)
def test_what_is_not_plain_is_asked_about(tmp_path, lines, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_lines(tmp_path, lines, **arguments)


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        *(
            ([title, *PLAIN], title)
            for title in ("Rician K-factor 3", "TDL-C 300ns", "EPA5", "channel = indoor")
        ),
        *(([title, *PLAIN], title) for title in ("2x2 MIMO", "nRx=2", "max retx = 3", "BLER after HARQ")),
        (["RayleighBlockFading", *PLAIN], "counts twice"),
        (["Rayleigh seed=0", *PLAIN], "counts twice"),
        ([*PLAIN, "# Rayleigh + AWGN"], "counts twice"),
        (["channel,EsN0,BLER", *rows("CDL-A,{x},{p}")], "CDL-A"),
        (["fading,EsN0,BLER", *rows("1,{x},{p}")], "counts twice"),
        (["num_layers,EsN0,BLER", *rows("2,{x},{p}")], "num_layers = 2"),
        (["BLER in %", *PLAIN], "units are read from the names"),
        (["EsN0,BLER", "5,0.27", "15,0.031", "25,0.0032"], "dB to fall tenfold"),
        ([*PLAIN, *rows("{x},{p}", 11)], "seem to be several curves"),
        (two_curves("run", "1", "2"), "seem to be several curves"),
        (["EsN0,EbN0,BLER", "7,4,0.3", "9,6,0.01"], "differ as for 2 bits"),
        (["EsN0,BLER,block errors,blocks", *rows("{x},{p},{lost},10000000")], "is not 'block errors' over"),
        (["bits_per_use,EsN0,BLER", *rows("0.5,{x},{p}")], "rate of 0.5"),
    ],
)
def test_what_may_be_another_link_is_doubted(tmp_path, lines, warning):
    warned = read_lines(tmp_path, lines, **SIZE)[1]
    assert warning in warned and "\n" not in warned


@pytest.mark.parametrize("title", ["k=256 m=240 CRC-16", "k=256, m=240, crc=16", "k=256 m=240, 16-bit CRC"])
def test_a_crc_that_may_be_in_k_is_asked_about(tmp_path, title):
    assert "crc=16" in read_lines(tmp_path, [title, *PLAIN])[1]


def test_two_files_of_one_rate_are_doubted_if_they_disagree(tmp_path):
    for name, at in (("a", 9), ("b", 9.01), ("c", 14)):
        (tmp_path / name).write_text("\n".join(["EsN0,BLER", *rows("{x},{p}", at)]))
    assert not read([tmp_path / "a", tmp_path / "b"], **SIZE)[1]
    assert "several curves" in read([tmp_path / "a", tmp_path / "c"], **SIZE)[1]


@pytest.mark.parametrize(
    "lines",
    [
        ["EsN0,BLER,runtime [s],throughput,avg iterations", *rows("{x},{p},0.{i},{lost},1{i}")],
        [",EsN0,BLER,zeta", *rows("{i},{x},{p},{p}")],
        ["EsN0,BLER,iterations,note", "7,0.3,9,a", "8,0.07,9,a", "9,0.01,3,", "10,0.0006,3,"],
        ["decoder,channel,mcs,layers,EsN0,BLER", *rows("min,AWGN,4,1,{x},{p}")],
        ["fading,doppler,harq,EsN0,BLER", *rows("none,0,off,{x},{p}")],
        ["fading,EsN0,BLER", *rows("AWGN,{x},{p}")],
        two_curves("seed", "1", "2", 0),
        two_curves("zeta", "a", "b", 0),
        ["AWGN, no fading, without HARQ; by Eva Rice", "Doppler = 0 Hz", "Channel coding: LDPC", *PLAIN],
        ["modulation: custom", *PLAIN],
        [*PLAIN[:3], "# 8.5,0.03", "# resumed on Monday", *PLAIN[3:]],
    ],
)
def test_what_is_harmless_stays_so(tmp_path, lines):
    table, warned = read_lines(tmp_path, lines, **SIZE)
    assert_codes(table, [1], [240], [9])
    assert not warned


def test_curves_are_pooled_at_the_users_word(tmp_path):
    lines = two_curves("decoder", "SC", "SCL", 0)
    assert_codes(read_lines(tmp_path, lines, **SIZE, where={"decoder": ["SC", "SCL"]})[0], [1], [240], [9])


def test_a_curve_on_the_converse_passes(tmp_path):
    x = np.arange(-1, 4, 0.5)
    errors = np.asarray(fbl.error_probability(m=50, rate=1, snr_db=x, code="converse"))
    assert not read_lines(tmp_path, ["EsN0,BLER", *map("{},{:.2g}".format, x, errors)], k=50, m=50)[1]
