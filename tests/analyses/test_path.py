"""Paths, their critical points, and vibration about their states."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from frames import truss_toggle
from links import extrapolated, squares
from PIL import Image
from scipy.special import ellipk

import jaxbeam as jb
from jaxbeam.report.text import format_result

RIGID = 1e12
LEE = Path(__file__).parents[2] / "examples" / "lee_frame.toml"


def column(root=RIGID, sway=0.0, tip=0.0, lateral=0.0, thrust=1.0):
    """Springs stand for its supports."""
    return jb.Model(
        nodes={"A": (0.0, 0.0), "B": (1.0, 0.0)},
        members={"AB": jb.Member("A", "B", jb.Section(1.0, 1e9, 1.0, density=1e-9))},
        supports={"A": jb.Support("pinned", springs={"rz": root}), "B": jb.Support(springs={"uy": sway, "rz": tip})},
        loads=[jb.NodalLoad("B", fx=-thrust, fy=lateral)],
    )


def path_of(model, factor, switch=None):
    return jb.equilibrium_path(model, until={"factor": factor}, switch=switch)


def test_a_bifurcation_that_is_never_met_is_an_error_that_holds_the_path():
    with pytest.raises(jb.PathError, match="switch = 2, but the path passes 1 bifurcations") as error:
        path_of(column(), 3.0, switch=2)
    assert error.value.path.critical_points[0].factor == pytest.approx(np.pi**2 / 4, rel=1e-7)


def test_lees_frame_snaps_through_and_back(tmp_path):
    path = jb.run(LEE)
    found = [(point.kind, float(point.factor)) for point in path.critical_points]
    assert found == [
        ("limit", pytest.approx(1.8556727538, rel=1e-7)),
        ("limit", pytest.approx(-0.94144315556, rel=1e-7)),
    ]
    assert path.critical_points[0].displacement("load").uy == pytest.approx(-48.735137446, rel=1e-5)
    assert path.final.displacement("load").uy == pytest.approx(-93.0, rel=1e-12)
    first, second = path.critical_points.row
    assert [int(state.unstable_modes) for state in path.states] == [first < i < second for i in range(len(path.states))]

    assert "limit" in format_result(path) and [line.get_linestyle() for line in path.plot().axes[0].lines[:3]] == [
        "-",
        "--",
        "-",
    ]
    path.animate(tmp_path / "lee.gif", seconds=0.5)
    with Image.open(tmp_path / "lee.gif") as animation:
        assert animation.n_frames == 6


def test_the_elastica_with_no_imperfection_and_its_frequencies():
    turn = 2.0
    load = ellipk(np.sin(turn / 2) ** 2) ** 2
    path = path_of(column(), load, switch=1)
    (point,) = path.critical_points
    assert (point.kind, point.factor, path.final.displacement("B").rz) == (
        "bifurcation",
        *map(pytest.approx, (np.pi**2 / 4, turn)),
    )
    assert point.mode.along("AB", 0.5).uy == pytest.approx(1 - np.cos(np.pi / 4), rel=1e-6)
    assert path.final.stable and json.loads(json.dumps(path.final.to_dict()))["unstable_modes"] == 0

    expected = extrapolated(lambda links: squares(links, -load, 0.0, turn).real[:2])
    assert (jb.vibration(column(), modes=2, about=path.final).omega ** 2).tolist() == pytest.approx(expected, rel=2e-6)
    with pytest.raises(jb.AnalysisError, match="deflected state is unstable"):
        jb.vibration(column(), modes=2, about=path_of(column(), 3.0).final)


def test_modes_inside_a_clamped_member():
    path = path_of(column(sway=RIGID, tip=RIGID), 100.0)
    assert [float(point.factor) for point in path.critical_points] == pytest.approx(
        [4 * np.pi**2, 8.986818916**2], rel=1e-6
    )
    assert (path.critical_points[0].mode.along("AB", 0.25).uy, path.final.unstable_modes) == pytest.approx(
        (0.5, 2), rel=1e-5
    )


@pytest.mark.parametrize("apart", [0.02, 1e-4, 0.0])
def test_two_points_within_one_step(apart):
    """A pinned bar on a spring tips over at the spring's stiffness, and bends at Euler's load."""
    points = path_of(column(root=0.0, sway=np.pi**2 * (1 + apart)), 12.0).critical_points
    factors = [float(point.factor) for point in points for _ in range(point.multiplicity)]
    assert factors == pytest.approx([np.pi**2, np.pi**2 * (1 + apart)], rel=1e-6)


def test_an_imperfect_column_has_no_critical_point():
    path = path_of(column(lateral=1e-7), 4.0)
    assert not len(path.critical_points) and path.final.displacement("B").uy > 0.7


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "until must be"),
        ({"until": {"node": "C", "dof": "uy", "value": 1.0}}, 'unknown node "C"'),
        ({"until": {"node": "A", "dof": "uy", "value": 1.0}}, "is held"),
        ({"until": {"node": "B", "value": 1.0}}, "has the keys node, value"),
        ({"until": {"factor": np.nan}}, "finite number"),
        ({"until": {"factor": 1.0}, "switch": 0}, "switch must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.equilibrium_path(column(), **options)


@pytest.mark.slow
def test_a_batch_of_snap_loads_with_their_derivatives():
    def by_hand(rise):
        length = np.hypot(1, rise)
        return 2 * (length ** (2 / 3) - 1) ** 1.5 / length

    def snap(rise, depth):
        path = jb.equilibrium_path(
            truss_toggle(1.0, rise), until={"node": "B", "dof": "uy", "value": depth}, max_steps=40
        )
        return path.critical_points[0].factor, path.status

    rises, depths = np.array([1e-3, 0.3, 1.0, 0.3]), np.array([-1e-3, -0.3, -1.0, 1000.0])
    (loads, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(snap, has_aux=True)))(rises, depths)
    assert status.tolist()[:3] == [0, 0, 0] and status[3] == jb.Status.BUFFER_FULL and np.isnan(loads[3])
    np.testing.assert_allclose(loads[:3], by_hand(rises[:3]), rtol=1e-6)
    differences = (by_hand(rises * 1.0001) - by_hand(rises * 0.9999)) / (2e-4 * rises)
    np.testing.assert_allclose(slopes[:3], differences[:3], rtol=1e-5)


@pytest.mark.slow
def test_the_first_frequency_falls_to_zero_at_a_limit_point():
    """As the fourth root of the load that is left. With a mass at its apex, a truss has a closed form for it."""
    rise, length = 0.3, np.hypot(1, 0.3)
    for height in np.sqrt(length ** (2 / 3) - 1) * np.array([1.1, 1.001]):
        now = np.hypot(1, height)
        model = dataclasses.replace(truss_toggle(2 * height * (1 / now - 1 / length), rise), masses={"B": 1.0})
        stiffness = 2 * (1 / length - 1 / now**3)
        assert jb.vibration(model, about="deflected").omega[0] ** 2 == pytest.approx(stiffness, rel=1e-4)


def test_a_goal_against_the_load_is_reached_by_a_negative_factor():
    """A couple bends a cantilever into a circle."""
    members = {"AB": jb.Member("A", "B", jb.Section(1, 1e6, 1))}
    model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, [jb.NodalLoad("B", mz=1)])
    path = jb.equilibrium_path(model, until={"node": "B", "dof": "uy", "value": (np.cos(1.5) - 1) / 1.5})
    assert path.final.factor == pytest.approx(-1.5, rel=1e-7) and (np.diff(path.factors) < 0).all()


@pytest.mark.slow
def test_a_branch_that_closes_says_so_after_one_round():
    section = jb.Section(1, 3e3, 1)
    arch = jb.Model(
        nodes={"A": (-1, 0), "B": (0, np.tan(0.1)), "C": (1, 0)},
        members={a + b: jb.Member(a, b, section, arc=-0.2) for a, b in ("AB", "BC")},
        supports={"A": "pinned", "C": "pinned"},
        loads=[jb.NodalLoad("B", fy=-1)],
    )
    with pytest.raises(jb.PathError, match="closes on itself") as raised:
        jb.equilibrium_path(arch, until={"factor": 1000}, switch=1)
    left, *others = (float(point.factor) for point in raised.value.path.critical_points)
    assert len(others) == 2 and others[-1] == pytest.approx(left, rel=1e-4)


@pytest.mark.slow
def test_max_intervals_reaches_the_deflected_state():
    """A taut string of L √(N/EI) = 150, which 32 intervals cannot hold."""
    members = {"AB": jb.Member("A", "B", jb.Section(1, 1e10, 1, density=1e-10))}
    model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "pinned", "B": "roller"}, [jb.NodalLoad("B", fx=22500)])
    found = jax.jit(lambda: jb.vibration(model, about="deflected", max_intervals=9).omega[0])()
    assert found == pytest.approx(np.pi * np.hypot(np.pi, 150), rel=1e-5)
    assert jb.stability(model, about="deflected", max_factor=1.0).factor == np.inf
