"""`to_dataframe`, and the arrays over a path's states."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxbeam as jb

LOADS = [jb.LineLoad("AB", qy=-3, case="dead"), jb.NodalLoad("B", fx=-1, case="push")]
BEAM = jb.Model(
    {"A": (0, 0), "B": (2, 0)},
    {"AB": jb.Member("A", "B", jb.Section(1, 1e4, 1, Mp=3))},
    {"A": "fixed", "B": "roller"},
    LOADS,
)


def test_a_state_has_a_row_for_each_name():
    state = jb.linear(BEAM)
    assert state.to_dataframe("reactions").loc["B"].to_dict() == pytest.approx({"fx": 0, "fy": 3 * 6 / 8, "mz": 0})
    assert state.to_dataframe().loc["B", "rz"] == pytest.approx(3 * 8 / 48)
    assert state.to_dataframe("members").loc["AB", "max.M"] == pytest.approx(9 * 12 / 128)
    assert BEAM.to_dataframe("loads").loc["1", "qy"] == -3
    with pytest.raises(jb.ModelError, match='Did you mean "reactions"'):
        state.to_dataframe("reaction")


def test_combinations_modes_and_events():
    result = jb.combinations(
        dataclasses.replace(BEAM, combinations={"a": {"dead": 2}, "b": {"dead": 1, "push": 1}}), jb.linear
    )
    assert result.to_dataframe("reactions").loc[("a", "A"), "mz"] == pytest.approx(3)
    worst = result.to_dataframe("envelope").loc[("members", "AB", "M")]
    assert (worst["min"], worst["min_by"]) == (pytest.approx(-3), "a")
    modes = jb.buckling(BEAM, modes=2)
    assert modes.to_dataframe().loc[1, "factor"] == pytest.approx(4.493409457909064**2 / 4)
    assert list(modes.to_dataframe("displacements").index) == [(1, "A"), (1, "B"), (2, "A"), (2, "B")]
    events = jb.collapse(BEAM).to_dataframe("events")
    assert events["factor"].tolist() == pytest.approx([2, (6 + 4 * 2**0.5) / 4])
    assert events["kind"].tolist() == ["form", "form"]


def test_the_arrays_of_a_path_under_transforms():
    """A couple turns a cantilever's tip by M L/EI, and its support answers with the same couple."""

    def path(EI):
        members = {"AB": jb.Member("A", "B", jb.Section(EI, 1e6, 1))}
        model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, [jb.NodalLoad("B", mz=1)])
        return jb.equilibrium_path(model, until={"factor": 1.0}, max_steps=32)

    def second_turn(EI):
        return (found := path(EI)).displacement("B").rz[1], (found.factors, found.reaction("A").mz)

    (turn, (factors, moments)), slope = jax.value_and_grad(second_turn, has_aux=True)(2.0)
    np.testing.assert_allclose([turn, slope], [factors[1] / 2, -factors[1] / 4], rtol=1e-7)
    np.testing.assert_allclose(moments, -factors, atol=1e-9)
