import dataclasses
import json
import re
import tomllib

import equinox as eqx
import pytest

import jaxbeam as jb
from jaxbeam.files.model_file import ModelFile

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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["model.toml", "MODEL.JSON"])
def test_a_file_gives_the_model_that_python_does(tmp_path, name, encoding):
    text = TEXT if name.endswith("toml") else json.dumps(tomllib.loads(TEXT), indent=1, ensure_ascii=False)
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    assert eqx.tree_equal(jb.load(tmp_path / name), MODEL)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "cp1252") for name in ("Träger", "élément à 20 °C", "Größe", "Euler’s strut", "pilar_nº1", "É")),
        *((name, "cp932") for name in ("梁", "柱の先端", "はり", "ラーメン", "支点A", "B表")),
    ],
)
def test_a_code_page_that_alone_makes_sense_is_read_with_a_warning(tmp_path, name, encoding):
    (tmp_path / "model.toml").write_text(TEXT.replace("Träger", name), encoding)
    with pytest.warns(jb.FileWarning, match="Windows-1252" if encoding == "cp1252" else "Shift JIS"):
        assert eqx.tree_equal(jb.load(tmp_path / "model.toml"), dataclasses.replace(MODEL, title=name))


@pytest.mark.parametrize("case", [str.upper, str.lower, str.title])
def test_keywords_may_have_any_case_and_names_any_script(tmp_path, case):
    names = 'Träger|steel|AB|BC|[BC]|A(?="| = [\\["])'
    text = re.sub(rf"\b({names})\b|[A-Za-z_]+", lambda word: word[1] or case(word[0]), TEXT)
    assert text != TEXT
    (tmp_path / "model.toml").write_text(text.replace("steel", "鋼材"), "utf-8")
    analysis = ModelFile(tmp_path / "model.toml").analysis(None)
    assert eqx.tree_equal(analysis.model, MODEL)
    assert analysis.name == "large_displacement"


def test_spaces_that_are_pasted_in(tmp_path):
    (tmp_path / "model.toml").write_text(TEXT.replace(" = ", "\xa0=\u3000"), "utf-8")
    assert eqx.tree_equal(jb.load(tmp_path / "model.toml"), MODEL)


def test_names_that_look_like_keywords_keep_their_case(tmp_path):
    (tmp_path / "model.toml").write_text(TEXT.replace("steel", "Fixed").replace("BC", "END"), "utf-8")
    assert list(jb.load(tmp_path / "model.toml").members) == ["AB", "END"]


def test_limits(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(jb.ModelError, match="larger than the limit, 32 MB"):
        jb.load(tmp_path / "huge.toml")
    with pytest.raises(jb.ModelError, match="100,001 members, and the limit is 100,000"):
        jb.Model(MODEL.nodes, dict.fromkeys(map(str, range(100_001)), MODEL.members["BC"]))
    with pytest.raises(jb.ModelError, match="modes is 1,000,000, and the limit is 500"):
        jb.buckling(MODEL, modes=10**6)
    with pytest.raises(jb.ModelError, match="10,000,000,000 designs"):
        jb.sweep(lambda a, b: a * b, {"a": range(10**5), "b": range(10**5)}, grid=True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("B = [2.0, 0]", "B = [2.0 0]", "(at line 6, column 10)"),
        ('type = "large_displacement"\n', "type = [", "line 32"),
        ("[supports]", "[suports]", 'unknown key "suports". Did you mean "supports"?'),
        ('section = "steel"', 'section = "stel"', 'member "AB": unknown section "stel". Did you mean "steel"?'),
        ('section = "steel"', 'sektion = "steel"', 'member "AB": unknown key "sektion". Did you mean "section"?'),
        ('end = "C"', 'end = "c"', 'member "BC": unknown node "c". Did you mean "C"?'),
        ("I = 1.0", "Iy = 1.0", 'member "AB": a beam needs I'),
        ("E = 200", 'E = "200"', "section \"steel\": E must be a number, not '200'"),
        ("E = 200", "E = true", "E must be a number"),
        ("E = 200", "E = nan", "E is NaN"),
        ('"tube"', '"tub"', 'unknown shape "tub". Did you mean "tube"?'),
        ("thickness = 0.5", "thickness = 5", 'member "BC": section: tube: the thickness'),
        ("fy = -1.0", "fyy = -1.0", 'load 1 (on a node): unknown key "fyy". Did you mean "fy"?'),
        ("fy = -1.0", "fy = -1.0\nFy = 2", 'the key "fy" appears twice in one table, once as "Fy"'),
        ("E = 200", "E = " + "9" * 5000, "thousands of digits"),
        ("E = 200", "E = " + "9" * 400, "E must be"),
        ("[analysis]", "[analysis]\nmax_intervals = 1000000", "the limit is 65,536"),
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
        ("a.toml", TEXT.replace("Träger", "Балка").encode("cp1251"), "line 1 is not in UTF-8"),
        ("a.toml", TEXT.replace("Träger", "Słup").encode("cp1250"), "line 1 is not in UTF-8"),
        ("a.toml", TEXT.replace("Träger", "悬臂梁").encode("gbk"), "line 1 is not in UTF-8"),
        ("a.toml", TEXT.encode() + "# Stütze".encode("cp1252"), "line 33 is not in UTF-8"),
        ("a.toml", b"a" + b".a" * 10**5 + b" = 1", "nested too deeply"),
        ("a.toml", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "UTF-8"),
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
