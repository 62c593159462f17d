import json
import re
import tomllib

import equinox as eqx
import pytest

import jaxbeam as jb

TEXT = """title = "Träger"
[sections]
steel = { E = 200, A = 5.0, I = 1.0 }
[nodes]
A = [0, 0]
B = [2.0, 0]
C = [2.0, 2.0]
[members]
AB = { start = "A", end = "B", section = "steel", release = "end", arc = 0.5 }
BC = { start = "B", end = "C", section = { shape = "tube", diameter = 2, thickness = 0.5, E = 9 } }
[supports]
A = "fixed"
C = { fix = ["ux"], springs = { rz = 3.0 }, settle = { ux = 0.1 }, angle = 0.2 }
[masses]
B = 4.0
[[loads]]
node = "B"
fy = -1.0
[[loads]]
member = "AB"
at = 1.0
mz = 2.0
constant = true
[[loads]]
member = "BC"
qx = [1, 2]
qy = 3
end = 1.5
local = true
follower = 1
[analysis]
type = "large_displacement"
"""
MODEL = jb.Model(
    title="Träger",
    nodes={"A": (0, 0), "B": (2, 0), "C": (2, 2)},
    members={
        "AB": jb.Member("A", "B", jb.Section(200, 5, 1), release=["end"], arc=0.5),
        "BC": jb.Member("B", "C", jb.Section.tube(2, 0.5, 9)),
    },
    supports={"A": "fixed", "C": jb.Support("ux", springs={"rz": 3}, settle={"ux": 0.1}, angle=0.2)},
    masses={"B": 4},
    loads=[
        jb.NodalLoad("B", fy=-1),
        jb.PointLoad("AB", 1, mz=2, constant=True),
        jb.LineLoad("BC", qx=(1, 2), qy=(3, 3), end=1.5, local=True, follower=1),
    ],
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["model.toml", "MODEL.JSON"])
def test_a_file_gives_the_model_that_python_does(tmp_path, name, encoding):
    text = TEXT if name.endswith("toml") else json.dumps(tomllib.loads(TEXT), indent=1, ensure_ascii=False)
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    assert eqx.tree_equal(jb.load(tmp_path / name), MODEL)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("B = [2.0, 0]", "B = [2.0 0]", "(at line 6, column 10)"),
        ('type = "large_displacement"\n', "type = [", "line 32"),
        ("[supports]", "[suports]", 'unknown key "suports". Did you mean "supports"?'),
        ('section = "steel"', 'section = "stel"', 'member "AB": unknown section "stel". Did you mean "steel"?'),
        ('section = "steel"', 'sektion = "steel"', 'member "AB": unknown key "sektion". Did you mean "section"?'),
        ('end = "C"', 'end = "c"', 'member "BC": unknown node "c". Did you mean "C"?'),
        ("I = 1.0", "Iy = 1.0", 'section "steel": the key "I" is missing'),
        ("E = 200", 'E = "200"', "section \"steel\": E must be a number, not '200'"),
        ("E = 200", "E = true", "E must be a number"),
        ("E = 200", "E = nan", "E is NaN"),
        ('"tube"', '"tub"', 'unknown shape "tub". Did you mean "tube"?'),
        ("thickness = 0.5", "thickness = 5", 'member "BC": section: tube: the thickness'),
        ("fy = -1.0", "Fy = -1.0", 'load 1 (on a node): unknown key "Fy". Did you mean "fy"?'),
        ('node = "B"', 'nod = "B"', 'load 1: unknown key "nod". Did you mean "node"?'),
        ("at = 1.0", "fy = 1.0", 'load 2 (a point load): the key "at" is missing'),
        ("at = 1.0", "at = 3.0", "off the member"),
        ("qy = 3", 'qy = "3"', "qy must be a number or [first, last]"),
        ("qx = [1, 2]", "qx = [1, 2, 3]", "qx takes 2 numbers"),
        ('title = "Träger"', "format = 2\nnew = 1", "reads format 1"),
        ('"large_displacement"', '"large_displacements"', 'Did you mean "large_displacement"?'),
        ("[analysis]", "[analysis]\ntolerence = 1e-9", 'Did you mean "tolerance"?'),
        ('type = "large_displacement"', "", 'needs the key "type"'),
    ],
)
def test_the_error_names_the_file_and_the_place(tmp_path, old, new, words):
    (tmp_path / "bad.toml").write_text(TEXT.replace(old, new), "utf-8")
    with pytest.raises(jb.ModelError, match=r"bad\.toml: .*" + re.escape(words)):
        jb.run(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.json", b'{\n"nodes": {,}}', "at line 2"),
        ("a.json", b'{"nodes": {"A": [0, 0], "A": [1, 0]}}', 'the key "A" appears twice'),
        ("a.json", b"[" * 10**5, "nested too deeply"),
        ("a.json", b'{"nodes": {}, "members": {}, "loads": [{"node": "A", "fy": null}]}', "fy is null"),
        ("a.json", b"[]", "must be a table"),
        ("a.toml", b"", 'the key "nodes" is missing'),
        ("a.toml", TEXT.encode("cp1252"), "line 1 is not in UTF-8"),
        ("a.yaml", b"", ".toml or .json"),
        ("missing.toml", None, "No such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_cannot_be_read(tmp_path, name, content, words):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(jb.ModelError, match=re.escape(words)):
        jb.load(tmp_path / name)
