"""Parameters, tables of designs, and `jaxbeam sweep`."""

import csv

import jax
import pytest

import jaxbeam as jb
from jaxbeam.cli import main
from jaxbeam.files.design_table import read_designs

MODEL = """
parameters = { depth = 0.2, load = 6, span = 2.0, idle = 1 }
sections.s = { shape = "rectangle", width = 12, depth = "$depth", E = 1000 }
nodes = { "$A" = [0, 0], "B.1" = ["$span", 0] }
members.AB = { start = "$A", end = "B.1", section = "s" }
supports."$A" = "fixed"
loads = [{ member = "AB", qy = "-$load" }]
analysis.type = "linear"
"""


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


def test_parameters_have_defaults_and_may_be_traced(write):
    file = write("model.toml", MODEL)
    assert jb.load(file).loads[0].qy == (-6, -6)
    assert jb.load(file, {"span": 3}).nodes["B.1"] == (3, 0)
    slope = jax.grad(lambda depth: jb.load(file, {"depth": depth}).members["AB"].section.I)(0.5)
    assert slope == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("old", "new", "given", "words"),
    [
        ("$depth", "$dept", {}, 'section "s": depth: unknown parameter "dept". Did you mean "depth"'),
        ("$depth", "$depth * 2", {}, "no other arithmetic"),
        ("$depth", "__import__('os').getpid()", {}, "depth must be a number"),
        ('"-$load"', '"load"', {}, "qy must be a number"),
        ("load = 6", 'load = "$span"', {}, 'parameter "load" must be one number'),
        ('"linear"', '"linear"\nanalysis.max_intervals = "$room"', {}, "analysis: max_intervals: unknown parameter"),
        ("", "", {"spam": 1}, 'unknown parameter "spam"'),
        ("", "", {"idle": 2}, "would change nothing"),
    ],
)
def test_bad_parameters(write, old, new, given, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.load(write("model.toml", MODEL.replace(old, new)), given)


@pytest.mark.parametrize(
    "text",
    [
        "depth,load\n0.25,1500\n",
        "\ufeffDEPTH , Load\r\n\r\n 2.5e-1 , +1500 \r\n,\r\n",
        "sep=;\nDepth and load, March\n\ndepth;load;\n0,25;1.500;\n",
        'load\tdepth\n"1,500.0"\t.25\n',
        '$depth,load\n"0,25","1 500"\n',
        "depth,load\n0.25,１５００\n".encode("utf-16"),
    ],
)
def test_tables_as_people_save_them(write, text):
    values = read_designs(write("designs.csv", text), ["depth", "load"]).values
    assert {name: column.tolist() for name, column in values.items()} == {"depth": [0.25], "load": [1500]}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("depth,lode\n1,2\n", 'line 1: unknown parameter "lode"'),
        ("depth,depth\n1,2\n", "appears twice"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
        ("depth,load\n", "no designs"),
        ("depth,load\n1,\n", 'line 2, column "load": it is empty'),
        ("depth,load\n1,=2+3\n", "is not a number"),
        ("depth,load\n1,10²\n", "is not a number"),
        ("depth,load\n0,25,3\n", "column 3, which has no name"),
        ("depth;load\n2;1.500\n", "thousands separator"),
        ("load\n1,500\n", "thousands separator"),
        ("name,load\na,1\nb,2\nTotal,3\n", "line 4 looks like a total"),
        ("depth;load\n0,5;0.5\n", "another decimal mark"),
        ('depth,load,notes\n1,2,"open\n3,4,\n5,6,\n7,8,\n', "line 2: a quote opens a cell that is not closed"),
        ('depth,load,notes\n1,2,as built\n3,4,"\n5,6,"\n7,8,new\n', "line 3: a quote .* the next designs"),
        ('name,depth\na,1\n",2\n",3\n', "line 3: a quote .* the next designs"),
        ('depth;notes\n1;"open\n2;a 6" pipe\n3;\n', "line 2: a quote"),
        ('depth,load\n1,2\n3,"\n', "line 3: a quote"),
        ('depth,load,notes\n1,2,a\n3,","\n', "line 3.*is not a number"),
    ],
)
def test_bad_tables(write, text, words):
    with pytest.raises(jb.ModelError, match=words):
        read_designs(write("designs.csv", text), ["depth", "load"])


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("name,depth\nfirst,1\ndepth,2\nload,3\n", ["first", "depth", "load"]),
        ("name,notes,depth\ndepth,load,1\nload,,2\nc,depth,3\n", ["depth", "load", "c"]),
        ("name;depth\na;1\nb, depth, load, c;2\nd;3\n", ["a", "b, depth, load, c", "d"]),
        ("depth\nname;depth\nDepth;1\nb;2\nc;3\n", ["Depth", "b", "c"]),
        ('"A title\nname,depth\n6" pipe,1\n"two\nlines, 2",2\n"say ""c""",3', ['6" pipe', "two\nlines, 2", 'say "c"']),
    ],
)
def test_labels_take_no_design_away(write, text, labels):
    table = read_designs(write("designs.csv", text), ["depth", "load"])
    assert (table.labels["name"], table.values["depth"].tolist()) == (labels, [1, 2, 3])


def test_sweep(write, tmp_path, capsys):
    files = write("model.toml", MODEL), write("designs.csv", "name,depth,span\n=1+1,0.1,1\nbad,-1,1\nlong,0.2,3\n")
    keys = ["--output", "displacements.B.1.uy,reactions.$A"]
    assert main(["sweep", *map(str, files), "-o", str(tmp_path / "out.csv"), *keys]) == 0
    assert "1 of 3 designs failed" in capsys.readouterr().err
    first, bad, long = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert list(first)[:5] == ["name", "depth", "span", "displacements.B.1.uy", "reactions.$A.fx"]
    assert [float(row["displacements.B.1.uy"]) for row in (first, long)] == pytest.approx([-6 / 8, -6 * 81 / 64])
    assert float(long["reactions.$A.mz"]) == pytest.approx(27)
    assert (first["name"], first["status"], first["error"]) == ("'=1+1", "ok", "")
    assert (bad["status"], bad["reactions.$A.mz"]) == ("failed", "nan")
    assert "the depth must be a positive number" in bad["error"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--output", "displacements.C.uy"], 'unknown key "C"'),
        (["--output", "frame.layout"], 'unknown key "frame"'),
        (["--output", "__class__"], 'unknown key "__class__"'),
        (["--output", "stable"], "not known for this analysis"),
        (["-o", "designs.csv"], "would replace"),
    ],
)
def test_a_sweep_that_cannot_start(write, tmp_path, monkeypatch, capsys, options, words):
    monkeypatch.chdir(tmp_path)
    write("model.toml", MODEL), write("designs.csv", "depth\n0.1\n")
    assert main(["sweep", "model.toml", "designs.csv", *options]) == 1
    assert words in capsys.readouterr().err
