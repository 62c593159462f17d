"""Load cases, combinations and envelopes."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from frames import engineered

import jaxbeam as jb
from jaxbeam.report.text import format_result


def column(side=1.0, heavy=2.0):
    return jb.Model(
        nodes={"tip": (1, 0), "root": (0, 0)},
        members={"m": jb.Member("root", "tip", jb.Section(1, 1e8, 1))},
        supports={"root": jb.Support("fixed", settle={"uy": 0.5}, case="ground")},
        loads=[jb.NodalLoad("tip", fx=-1, case="dead"), jb.NodalLoad("tip", fy=side, case="wind")],
        combinations={
            "heavy": {"dead": heavy, "wind": 0.2},
            "storm": {"dead": 0.5, "wind": -1, "ground": 1},
            "taut": {"dead": -4, "wind": 1},
        },
    )


def root_moment(thrust, side):
    return side * (np.tan(np.sqrt(thrust + 0j)) / np.sqrt(thrust + 0j)).real


def test_each_combination_is_solved_whole_and_enveloped():
    result = jb.combinations(column(), jb.second_order)
    moments = root_moment(np.array([2, 0.5, -4]), np.array([0.2, -1, 1]))
    np.testing.assert_allclose([state.members["m"].start.M for state in result.combinations.values()], moments, 1e-10)
    assert result["storm"].displacement("root").uy == 0.5
    data = result.to_dict()
    assert list(data["combinations"]["heavy"]["displacements"]) == ["tip", "root"]
    along = data["envelope"]["members"]["m"]["along"]["M"]
    assert along == {
        "max": pytest.approx(moments[0]),
        "max_by": "heavy",
        "min": pytest.approx(moments[1]),
        "min_by": "storm",
    }
    axial = result.envelope_of(lambda state: state.along("m", np.array([0, 1])).N)
    assert result.governing(axial.max_index).tolist() == ["taut"] * 2
    assert ["root", "fx", "2", "heavy", "-4", "taut"] in [line.split() for line in format_result(result).splitlines()]
    assert len(result.plot().axes) == 3

    with pytest.raises(jb.AnalysisError, match='combination "heavy": the loads are above the buckling load'):
        jb.combinations(column(heavy=3.0), jb.second_order)


@pytest.mark.slow
def test_a_combination_that_needs_more_capacity_is_solved_alone():
    result = jb.combinations(column(heavy=-250_000.0), jb.second_order)
    assert result["heavy"].reaction("root").mz == pytest.approx(-0.2 / 500, rel=1e-9)
    assert result.envelope.reactions["root"].fx.min == pytest.approx(-250_000)


@pytest.mark.slow
def test_an_envelope_has_derivatives_and_maps():
    def greatest(side, heavy):
        return jb.combinations(column(side, heavy), jb.second_order).envelope.members["m"].start.M.max

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(greatest)))(np.full(3, 2.0), np.array([2, 1, 3.0]))
    expected = np.array([root_moment(2, 0.2), root_moment(-4, 1), np.nan])
    np.testing.assert_allclose([values, slopes], [2 * expected, expected], rtol=1e-9)


@pytest.mark.slow
def test_a_file_with_units_tapers_and_combinations():
    result = jb.run(Path(__file__).parents[2] / "examples" / "tapered_portal.toml")
    steel = 7.85 * 9.81 * (12 * (0.0048 + 0.008 * 0.5) + 2 * np.hypot(10, 1.5) * (0.0048 + 0.008 * 0.55))
    assert sum(own.fy for own in result["winter"].reactions.values()) == pytest.approx(
        1.35 * steel + 1.5 * 120, rel=1e-10
    )
    assert result.to_dict()["units"]["force"] == "kN"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jb.linear(column()), r"Call jaxbeam.combinations\(model, jaxbeam.linear\)"),
        (lambda: column().combined("gale"), 'unknown combination "gale"'),
        (lambda: column().combined({"wnid": 1}), 'unknown case "wnid". Did you mean "wind"'),
        (lambda: column(heavy=np.nan), "one finite number"),
        (lambda: dataclasses.replace(column(), combinations={"a": {"dead": 1, "ground": 1}}), "no combination uses"),
        (
            lambda: dataclasses.replace(column(), loads=[*column().loads, jb.NodalLoad("tip", mz=1)]),
            "load 3 has no case",
        ),
        (lambda: jb.combinations(engineered(), jb.linear), "no load cases"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(jb.ModelError, match=words):
        call()


def test_the_plot_of_a_space_frame_is_the_envelope():
    model = jb.Model(
        nodes={"A": (0, 0, 0), "B": (2, 0, 0)},
        members={"m": jb.Member("A", "B", jb.Section(1, 1, 1, G=1, J=1, Iy=1))},
        supports={"A": "fixed"},
        loads=[jb.NodalLoad("B", fy=1, case="wind")],
        combinations={"up": {"wind": 1}, "down": {"wind": -3}},
    )
    titles = [axes.get_title() for axes in jb.combinations(model, jb.linear).plot().axes]
    assert "under down" in titles[0] and titles[2].endswith("-6 to 2") and len(titles) == 3
