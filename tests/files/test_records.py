"""Records as people save them: each is read as the same numbers, or refused."""

import numpy as np
import pytest

import jaxbeam as jb

SI, G = {"force": "kN", "length": "m"}, 9.80665
ROWS = np.array([[0, 0], [0.02, 0.125], [0.04, -0.25], [0.06, 0.5]])
PLAIN = "0,0\n0.02,0.125\n0.04,-0.25\n0.06,0.5\n"
PEER = """PEER NGA STRONG MOTION DATABASE RECORD
A made-up event, 1/1/2000, "Station 9, 180
ACCELERATION TIME SERIES IN UNITS OF G
NPTS=   4, DT=   .0200 SEC
   .0000000E+00   .1250000E+00-.2500000E+00
   .5000000E+00
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "record.txt").write_bytes(text.encode(encoding))
        return jb.read_record(tmp_path / "record.txt", **{"units": SI} | options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "scale"),
    [
        (PLAIN, {}, 1),
        (PLAIN, {"given_in": "g"}, G),
        ("t,a\n" + PLAIN, {"encoding": "utf-16"}, 1),
        ("time (s),acceleration (g)\n" + PLAIN.replace("\n", "\r\n"), {"encoding": "utf-8-sig"}, G),
        ("時間（s）,加速度【㎝/s²】\n" + PLAIN, {}, 0.01),
        ("Station,Kobe\nPoints,4\n" + PLAIN, {}, 1),
        ("time,acc_g\n" + PLAIN, {}, G),
        ("Time,Accel\ns,cm/s2\n" + PLAIN, {}, 0.01),
        ("time,acc [gal]\n" + PLAIN, {}, 0.01),
        ("time,acc (in/s^2)\n" + PLAIN + "End of record\n", {}, 0.0254),
        ("# Station 9, units: g\n\n" + PLAIN, {}, G),
        ("Zeit;Beschleunigung [m/s²]\n" + PLAIN.replace(",", ";").replace(".", ","), {}, 1),
        ("time (s)   acc (g)\n" + PLAIN.replace(",", "   "), {}, G),
        ("time\tacc\n" + PLAIN.replace(",", "\t").replace("-", "−"), {}, 1),
        ("time (ms),a\n0,0\n20,0.125\n40,-0.25\n60,0.5\n", {}, 1),
        (",time,a\n0,0,0\n1,0.02,0.125\n2,0.04,-0.25\n3,0.06,0.5\n", {}, 1),
        ("t,NS (g),EW (g)\n" + PLAIN.replace(",", ",9,"), {"column": "ew"}, G),
        (PLAIN.replace(",", ",9,"), {"column": 3}, 1),
        ("0\n0.125\n-0.25\n0.5\n", {"step": 0.02}, 1),
        ("0\n0,125\n-0,25\n0,5\n", {"step": 0.02}, 1),
        (PEER, {}, G),
        (PEER.replace("NPTS=   4, DT=   .0200 SEC", "4   0.02   NPTS, DT"), {}, G),
        (PEER, {"units": {"force": "kip", "length": "in"}}, G / 0.0254),
    ],
)
def test_it_is_read(read, text, options, scale):
    np.testing.assert_allclose(read(text, **options), ROWS * [1, scale], rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("", {}, "no rows"),
        (PLAIN.replace("0.125", ""), {}, "line 2.*empty"),
        (PLAIN.replace("0,", "#N/A,", 1), {}, "line 1"),
        (PLAIN.replace("0,", "about 0,", 1), {}, "line 1"),
        ("time,a\n" + PLAIN.replace("0,", "start,", 1), {}, "line 2"),
        ("time,a\n" + PLAIN.replace("0,", "", 1), {}, "line 2"),
        (PLAIN.replace("-0.25", "n/a"), {}, "line 3"),
        (PLAIN.replace("0.04", "0.01"), {}, "must ascend"),
        (PLAIN.replace("0.5", "nan"), {}, "row 4"),
        (PLAIN.replace(",", ",9,"), {}, "name one of its columns"),
        ("0\n0.125\n", {}, "Give the step"),
        ("t,a\n" + PLAIN, {"step": 0.01}, "Leave step out"),
        ("t,a (g)\n" + PLAIN, {"given_in": "m/s^2"}, "both as"),
        ("t,a (g)\n" + PLAIN, {"units": None}, r"\[units\]"),
        ("t,a (kN)\n" + PLAIN, {}, "kN"),
        ("t,velocity\n" + PLAIN, {}, "no acceleration"),
        ("frequency,Sa\n" + PLAIN, {}, "no period"),
        (PEER.replace("4,", "5,"), {}, "4 values, and its header says 5"),
        (PEER.replace("ACCELERATION", "VELOCITY").replace("OF G", "OF CM/S"), {}, "no acceleration"),
    ],
)
def test_it_is_refused(read, text, options, words):
    with pytest.raises(jb.ModelError, match=f"record.txt: .*{words}"):
        read(text, **options)


MODEL = """
[units]
force = "N"
length = "mm"
[parameters]
scale = 2
[sections]
s = { E = 1, A = 1e6, I = 1 }
[nodes]
A = [0, 0]
B = [1, 0]
[members]
AB = { start = "A", end = "B", section = "s" }
[supports]
A = "fixed"
[masses]
B = 3
[analysis]
type = "time_history"
times = ["3000 ms"]
ground = { uy = { file = "records/steady.csv", units = "g", scale = "$scale" } }
"""


def test_a_model_file_finds_its_record_beside_it_and_converts_it(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    with pytest.raises(jb.JaxbeamError, match=r"ground\.uy.*steady\.csv"):
        jb.run(tmp_path / "model.toml")
    (tmp_path / "records").mkdir()
    (tmp_path / "records" / "steady.csv").write_text("0,0.5\n9,0.5\n")
    found = jb.run(tmp_path / "model.toml").states.displacement("B").uy
    np.testing.assert_allclose(found, 1000 * G * (np.cos(3) - 1), rtol=1e-8)
