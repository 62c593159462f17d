"""`jb.save`."""

import dataclasses
import tomllib
from pathlib import Path

import equinox as eqx
import frames
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbeam as jb

EXAMPLES = [file for file in sorted((Path(__file__).parents[2] / "examples").iterdir()) if file.suffix[1] in "tj"]
pytestmark = pytest.mark.filterwarnings("ignore::jaxbeam.ModelWarning")


def reloaded(model, file, **options):
    jb.save(model, file, **options)
    return jb.load(file)


def beam(section, **others):
    return jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, **others)


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_examples_and_frames_with_every_feature_come_back_equal(suffix, tmp_path):
    for model in (*map(jb.load, EXAMPLES), frames.engineered(), frames.office(), frames.haunched_portal()):
        assert reloaded(model, tmp_path / f"model.{suffix}") == model


def test_every_field_of_a_space_model_and_awkward_names(tmp_path):
    section, names = jb.Section(1, 2, 3, G=1, J=1, Iy=1, expansion=1, width=1), ['"$x" \\ \n\x7f', "梁.1", "Fixed", "7"]
    a, b, c, d = names
    members = {
        a: jb.Member(a, b, section, release={"end": ["rx"], "start": ["ry"]}, roll=0.1, mass=2, bow={"z": 0.01}),
        b: jb.Member(b, c, section, release=["start", "end.rx"], offsets={"end": (0, 0.1, 0)}, z_axis=(1, 1, 1)),
        c: jb.Member(c, a, section, foundation=1, tensionless=True, springs={"end": 2}),
        "E": jb.Member(c, d, jb.Section(1, 1), kind="tie"),
    }
    loads = [
        jb.LineLoad(a, qy=-2, qz=(1, 1), case=b),
        jb.PointLoad(b, 0, mz=1, fz=0, follower=0, case=b),
        jb.Temperature(a, case="Fy"),
        jb.NodalLoad(d, constant=True, case=b),
    ]
    supports = {a: ["ux", "uy"], b: jb.Support(), c: jb.Support(one_way="+uy", springs={"uy": 3}, angle=0.2)}
    supports[a] = jb.Support(supports[a], settle={"ux": 1e-300}, case="Fy")
    nodes, links = dict(zip(names, np.eye(4, 3).tolist(), strict=True)), [jb.Link([a, d], ["ux"], {"rz": 1})]
    combinations = {"Title": {b: 1.35, "Fy": 0}}
    model = jb.Model(nodes, members, supports, loads, {a: 1, b: {"rx": 2}}, a, combinations, "z", links)
    assert eqx.tree_equal(reloaded(model, tmp_path / "model.toml"), model)


STEEL = {"E": 2e8, "G": 8e7}
HAUNCH = jb.Section.rectangle(0.2, jb.Taper(0.6, 0.3), **STEEL, fy=1e3)
PLATES = {"a": (0, 0), "b": (1, 0), "c": (1, 1)}, [("a", "b", 0.1), ("b", "c", 0.1)]


@pytest.mark.parametrize(
    ("section", "key"),
    [
        (jb.Section.i_beam(np.float64(0.3), jnp.array(0.15), 0.007, 0.01, **STEEL, bottom_width=0.2), "shape"),
        (jb.Section.thin_walled(*PLATES, **STEEL, as_drawn=True), "points"),
        (jb.Section.catalogue("RHS 200x100x6", **STEEL, length="mm", fy=355), "catalogue"),
        (HAUNCH, "shape"),
        (dataclasses.replace(HAUNCH, density=2.5), "shape"),
        (jb.Section(1, jb.Taper(1, 2, 3), 1, G=1, J=1, Iy=1, fibres=[(1, 2), (-1, 0, 3)]), "fibres"),
        (dataclasses.replace(jb.Section.channel(0.3, 0.1, 0.01, 0.01, **STEEL), A=1.0), "outline"),
    ],
)
def test_a_section_is_written_as_it_was_made_or_else_by_its_numbers(section, key, tmp_path):
    assert reloaded(beam(section), tmp_path / "model.toml") == beam(section)
    (entry,) = tomllib.loads((tmp_path / "model.toml").read_text())["sections"].values()
    assert key in entry


def test_the_file_is_tidy_and_keeps_names_and_units(tmp_path):
    file, units = tmp_path / "model.toml", {"force": "kN", "length": "m"}
    members = {i: jb.Member(i, i + 1, jb.Section.rectangle(0.2, 0.4, 3e7)) for i in range(50)}
    model = jb.Model({i: (i, 0) for i in range(51)}, members, {0: "fixed"}, [jb.LineLoad(0, qy=-2)])
    jb.save(model, file, units=units)
    text = file.read_text()
    assert text.count("width") == 1
    assert '\n7 = { start = "7", end = "8", section = "rectangle_1" }\n' in text
    assert text.endswith('[supports]\n0 = "fixed"\n\n[[loads]]\nmember = "0"\nqy = -2.0\n')
    file.write_text(text.replace("rectangle_1", "lintel"))
    jb.save(jb.load(file), tmp_path / "again.toml")
    again = tomllib.loads((tmp_path / "again.toml").read_text())
    assert list(again["sections"]) == ["lintel"] and units.items() <= again["units"].items()


def test_what_cannot_be_written_leaves_the_old_file(tmp_path):
    (file := tmp_path / "model.toml").write_text("old")
    with pytest.raises(jb.ModelError, match="traced"):
        jax.make_jaxpr(lambda E: jb.save(beam(jb.Section(E, 1, 1)), file))(1.0)
    with pytest.raises(jb.ModelError, match='member "AB": a property that tapers'):
        jb.save(beam(jb.Section(1, 1, HAUNCH.I)), file)
    with pytest.raises(jb.ModelError, match="must end in"):
        jb.save(beam(HAUNCH), tmp_path / "model.txt")
    with pytest.raises(jb.JaxbeamError, match="cannot write"):
        jb.save(beam(HAUNCH), tmp_path / "nowhere" / "model.toml")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
