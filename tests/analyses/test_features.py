"""The table in the docs of which analysis honours which feature."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

import jaxbeam as jb
from jaxbeam.analyses.driver import validate
from jaxbeam.analyses.registry import ANALYSES

LINES = (
    (Path(__file__).parents[2] / "docs" / "features.md")
    .read_text("utf-8")
    .partition("## Which analysis")[2]
    .splitlines()
)
HEADER, _, *ROWS = ([cell.strip() for cell in line.split("|")[1:-1]] for line in LINES if line.startswith("|"))
CELLS = [
    (re.sub(r"\[(.*)\]\(.*\)", r"\1", row[0]), analysis, cell == "yes")
    for row in ROWS
    for analyses, cell in zip(HEADER[1:], row[1:], strict=True)
    for analysis in re.findall(r"`(\w+)`", analyses)
]

SECTION = jb.Section(1, 300, 1, Mp=0.2, Mpy=0.1, Tp=0.1, density=0.01, G=0.4, J=1, Iy=2, depth=0.2, expansion=1e-3)


def model(section=(), member=(), load=None, support="roller", dimension=2, links=(), kind=None):
    """Two bars with a knee, which each feature changes in every way."""
    own = jb.Member("A", "B", dataclasses.replace(SECTION, **dict(section)), **dict(member))
    chord = {"AC": jb.Member("A", "C", SECTION, kind=kind)} if kind else {}
    return jb.Model(
        nodes={name: (*point, 0.0)[:dimension] for name, point in {"A": (0, 0), "B": (1, 0.4), "C": (2, 0.3)}.items()},
        members={"AB": own, "BC": jb.Member("B", "C", SECTION)} | chord,
        supports={"A": "fixed", "B": jb.Support(springs={"uy": 9}), "C": support},
        loads=[jb.NodalLoad("C", fx=-0.5, case="one"), jb.LineLoad("AB", qy=-2, case="one"), *filter(None, [load])],
        links=links,
    )


UPLIFT = jb.NodalLoad("B", fy=2)
# A feature that comes with a load or a foundation is held against that alone.
WITHOUT = {
    "Projected loads": {"load": jb.LineLoad("AB", qy=-1)},
    "Tensionless foundations": {"member": {"foundation": 9}, "load": UPLIFT},
    "Follower loads": {"load": jb.NodalLoad("B", fx=-0.5)},
    "One-way supports": {"support": jb.Support("uy")},
    "Ties and struts": {"load": jb.NodalLoad("C", fx=1)},
}
# Each with the word by which it is refused.
FEATURES = {
    "Gravity": ({"load": jb.Gravity(gy=-0.1, case="one")}, ""),
    "Projected loads": ({"load": jb.LineLoad("AB", qy=-1, projected=True, case="one")}, ""),
    "Temperature": ({"load": jb.Temperature("AB", uniform=5, difference=30, case="one")}, ""),
    "Shear deformation": ({"section": {"As": 50}}, ""),
    "Tapers": ({"section": {"I": jb.Taper(2, 1)}}, ""),
    "Semi-rigid joints": ({"member": {"springs": {"start": 3}}}, ""),
    "Arcs": ({"member": {"arc": 0.5}}, "arc"),
    "Winkler foundations": ({"member": {"foundation": 9}}, "foundation"),
    "Two-parameter foundations": ({"member": {"foundation_shear": 2}}, "foundation"),
    "Tensionless foundations": ({"member": {"foundation": 9, "tensionless": True}, "load": UPLIFT}, "tensionless"),
    "One-way supports": ({"support": jb.Support(one_way="-uy")}, "one-way"),
    "Bars": ({"kind": "bar"}, ""),
    "Ties and struts": ({"kind": "tie", "load": jb.NodalLoad("C", fx=1, case="one")}, "tie"),
    "Offsets": ({"member": {"offsets": {"end": (-0.1, 0)}}}, "offset"),
    "Links": ({"links": [jb.Link(["A", "C"], springs={"ux": 5})]}, "link"),
    "Dampers": ({"links": [jb.Link(["A", "C"], dampers={"ux": 5})]}, "damper"),
    "Bows": ({"member": {"bow": 0.02}}, "bow"),
    "Follower loads": ({"load": jb.NodalLoad("B", fx=-0.5, follower=1)}, "follower"),
    "Space frames": ({"dimension": 3}, "plane models only"),
}
OPTIONS = {
    "equilibrium_path": {"until": {"factor": 1}},
    "equilibria": {"max_force": 6, "starts": 16},
    "influence": {"of": {"node": "A", "value": "mz"}, "path": ["AB", "BC"]},
    "moving_load": {"lane": 1.0, "path": ["AB", "BC"], "stations": 1},
    "harmonic": {"omega": [0.8]},
    "response_spectrum": {"spectrum": [[0, 1], [100, 2]]},
    "time_history": {"times": [2.0], "damping": {"stiffness": 0.05}},
}


def test_it_names_every_analysis_and_feature():
    assert {(feature, analysis) for feature, analysis, _ in CELLS} == {
        (feature, analysis) for feature in FEATURES for analysis in ANALYSES
    }


@pytest.mark.parametrize(("feature", "analysis", "honoured"), CELLS)
def test_an_analysis_admits_a_feature_or_refuses_it_by_name(feature, analysis, honoured):
    changes, word = FEATURES[feature]
    if honoured:
        assert validate(model(**changes), analysis).status == jb.Status.OK
    else:
        with pytest.raises(jb.ModelError, match=f"{analysis} .*{word}"):
            ANALYSES[analysis](model(**changes), **OPTIONS.get(analysis, {}))


def number(analysis, model):
    options = OPTIONS.get(analysis, {})
    if analysis == "collapse" and model.members["AB"].foundation:
        options = {"until": {"factor": 1}}  # as a foundation never yields
    result = ANALYSES[analysis](model, **options)
    ways = {
        "buckling": lambda: result.factors[0],
        "vibration": lambda: result.omega[0],
        "collapse": lambda: result.events[0].factor,
        "moving_load": lambda: result.reactions["A"].max.mz,
        "influence": lambda: result.standing,
        "equilibrium_path": lambda: result.final.reaction("A").mz,
        "harmonic": lambda: result.amplitudes[0].reaction("A").mz,
        "time_history": lambda: result.states[0].reaction("A").mz,
        "equilibria": lambda: result.states[0].reaction("A").mz,
    }
    return float(
        ways.get(analysis, lambda: result.reaction("A").mz if isinstance(result, jb.State) else result.factor)()
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(("feature", "analysis"), [cell[:2] for cell in CELLS if cell[2] and cell[0] != "Space frames"])
def test_a_feature_that_is_admitted_changes_the_answer(feature, analysis):
    changed, plain = (
        number(analysis, model(**FEATURES[feature][0])),
        number(analysis, model(**WITHOUT.get(feature, {}))),
    )
    assert np.isfinite(changed)
    # In first-order theory no load turns, so following changes nothing.
    is_idle = feature == "Follower loads" and analysis in ("linear", "influence", "moving_load", "harmonic", "collapse")
    is_idle |= feature == "Dampers" and analysis not in ("harmonic", "time_history")
    assert (changed == pytest.approx(plain, rel=1e-6)) == is_idle


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "feature", [cell[0] for cell in CELLS if cell[1:] == ("time_history", True) and cell[0] != "Follower loads"]
)
def test_a_small_motion_is_the_same_by_modes_and_by_rods(feature):
    frame = model(**FEATURES[feature][0])
    options = {
        "functions": dict.fromkeys(frame.cases, ((0, 0), (1, 1e-5))),
        "damping": {"stiffness": 0.02, "mass": 0.1},
    }
    by_modes, by_rods = (
        jb.time_history(frame, times=[1.7], large_displacement=is_large, tolerance=1e-5, **options).states[0]
        for is_large in (False, True)
    )
    for read in (lambda state: state.along("AB", np.array([0.1, 0.5, 0.9])), lambda state: state.reaction("A")):
        expected = np.array(read(by_modes))
        np.testing.assert_allclose(read(by_rods), expected, rtol=1e-3, atol=1e-4 * np.nanmax(abs(expected)))
