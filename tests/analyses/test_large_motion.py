"""Histories at large displacements, against closed forms and ordinary differential equations."""

import dataclasses

import jax
import numpy as np
import pytest
from dynamic_stiffness import TUNED, history
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import ellipj, ellipk

import jaxbeam as jb

LINE = {"A": (0.0, 0.0), "B": (1.0, 0.0)}


def moved(model, times, **options):
    return jb.time_history(model, times=times, large_displacement=True, **options)


def integrated(rates, start, times):
    return solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-13).y


def test_a_stiff_rod_falls_from_the_horizontal_as_a_pendulum():
    member = jb.Member("A", "B", jb.Section(1.0, 1e8, 1e5, density=1e-8))
    model, times = jb.Model(LINE, {"AB": member}, {"A": "pinned"}, [jb.Gravity(gy=-2 / 3)]), np.linspace(1, 15, 8)
    result = moved(model, times)
    angle = 2 * np.arcsin(ellipj(ellipk(0.5) - times, 0.5)[0] / np.sqrt(2))
    np.testing.assert_allclose(result.states.displacement("B").uy, -np.cos(angle), atol=1e-4)
    np.testing.assert_allclose(result.energy, np.cos(angle) / 3, atol=1e-4)
    assert result.envelope.displacements["B"].ux.min == pytest.approx(-2, abs=1e-4)


def toggle(x):
    """A mass on a bar, which a load snaps through: the rise, EA, the load, the time of its ramp and the damping."""
    bar, load = jb.Member("A", "B", jb.Section(1.0, x[1], 1.0), kind="bar"), jb.NodalLoad("B", fy=-x[2], case="push")
    model = jb.Model(
        {"A": (0.0, 0.0), "B": (1.0, x[0])}, {"AB": bar}, {"A": "pinned", "B": "ux"}, [load], masses={"B": 1}
    )
    options = {"functions": {"push": [[0.0, 0.0], [x[3], 1.0]]}, "damping": {"mass": x[4]}, "tolerance": 1e-6}
    return moved(model, [3.0, 6.0], **options).states.displacement("B").uy


def toggle_by_scipy(x):
    def rates(time, y):
        length = np.hypot(1, x[0] + y[0])
        force = x[1] * (length / np.hypot(1, x[0]) - 1) * (x[0] + y[0]) / length
        return y[1], -x[2] * min(time / x[3], 1) - force - x[4] * y[1]

    return integrated(rates, [0, 0], [3.0, 6.0])[0]


def test_a_toggle_snaps_and_has_the_gradient_of_its_equation():
    x = np.array([0.3, 60.0, 0.4, 1.0, 0.3])
    found, backwards = jax.vjp(toggle, x)
    assert found[0] < -0.3
    np.testing.assert_allclose(found, toggle_by_scipy(x), atol=1e-5)
    differences = [(toggle_by_scipy(x + step) - toggle_by_scipy(x - step)).sum() / 2e-5 for step in 1e-5 * np.diag(x)]
    np.testing.assert_allclose(x * backwards(np.ones(2))[0], differences, atol=2e-4 * np.abs(differences).max())


@pytest.mark.slow
def test_small_loads_give_the_linear_history():
    table, times, damping = [[0, 0], [0.05, 1e-3], [0.2, 0]], np.array([0.1, 0.25, 0.4]), {"stiffness": 0.001}
    result = moved(TUNED, times, functions={"pulse": table}, ground={"ux": table}, damping=damping)
    expected, held, ends = history(TUNED, table, times, ground=(1.0, 0.0), **damping)
    for found, known in (
        (np.transpose(list(result.states.displacements.values()), (2, 0, 1)), expected),
        (np.transpose(result.states.reaction("A")), held[:, 0]),
        ([[member.end.M for member in state.members.values()] for state in result.states], ends[..., 5]),
    ):
        np.testing.assert_allclose(found, known, atol=2e-4 * abs(known).max())


def cantilever(*loads, dimension=2):
    section = jb.Section(1.0, 1e4, 1.0, G=0.4, J=3.0, Iy=2.0, density=1e-4)
    nodes = {name: (*point, 0.0)[:dimension] for name, point in LINE.items()}
    return jb.Model(nodes, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, loads)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "periods"), [(2, 100), (3, 3)])
def test_energy_is_held(dimension, periods):
    load = jb.NodalLoad("B", fy=-1.5, **{"fz": 1.0} if dimension == 3 else {})
    bent = jb.large_displacement(cantilever(load, dimension=dimension))
    s, weights = np.polynomial.legendre.leggauss(20)
    at = bent.along("AB", (s + 1) / 2)
    density = at.M**2 + at.N**2 / 1e4 + (at.My**2 / 2 + at.T**2 / 1.2 if dimension == 3 else 0)
    result = moved(cantilever(dimension=dimension), np.linspace(0, periods * 2 * np.pi / 3.516, 41), initial=bent)
    np.testing.assert_allclose(result.energy, weights @ density / 4, rtol=1e-4)
    assert result.envelope.displacements["B"].uy.max > 0.3


@pytest.mark.slow
def test_becks_column_settles_into_one_limit_cycle_from_any_start():
    def amplitude(kick):
        model = cantilever(jb.NodalLoad("B", fx=-22.0, follower=1.0), jb.NodalLoad("B", fy=kick, case="kick"))
        options = {"functions": {"kick": [[0, 0], [0.1, 1], [0.2, 0]]}, "damping": {"stiffness": 0.005, "mass": 0.5}}
        return np.abs(moved(model, np.linspace(28, 30, 2001), **options).states.displacement("B").uy).max()

    small, large = amplitude(0.01), amplitude(5.0)
    assert 0.1 < small < 1 and small == pytest.approx(large, rel=1e-3)


@pytest.mark.slow
def test_a_free_body_tumbles_by_eulers_equations():
    inertia, spin, times = np.array([1.0, 2.0, 2.5]), np.array([0.1, 2.0, 0.1]), np.linspace(1, 12, 6)
    mass = dict(zip(("rx", "ry", "rz"), inertia, strict=True)) | dict.fromkeys(("ux", "uy", "uz"), 1.0)
    model = cantilever(dimension=3)
    pointer = jb.Member("A", "B", dataclasses.replace(model.members["AB"].section, density=0.0))
    model = dataclasses.replace(model, members={"AB": pointer}, supports={}, masses={"A": mass})
    result = moved(model, times, initial={"velocities": {"A": dict(zip(("rx", "ry", "rz"), spin, strict=True))}})

    def rates(_, y):
        w, (*v, s) = y[:3], y[3:]
        return [*(np.cross(inertia * w, w) / inertia), *((s * w + np.cross(v, w)) / 2), -w @ v / 2]

    tips = Rotation.from_quat(integrated(rates, [*spin, 0, 0, 0, 1], times)[3:].T).apply([1, 0, 0])
    np.testing.assert_allclose(np.transpose(result.states.displacement("B")[:3]), tips - [1, 0, 0], atol=1e-3)


@pytest.mark.slow
def test_a_full_record_and_a_bad_number_are_statuses():
    def design(load, end, drag):
        result = moved(cantilever(jb.NodalLoad("B", fy=load)), [end], damping={"mass": drag}, max_steps=256)
        return result.status, result.states.displacement("B").uy[0]

    statuses, tips = jax.vmap(design)(
        np.array([1e-3, 3.0, np.nan]), np.array([0.1, 1e3, 1.0]), np.array([7.0, 1e-3, 7.0])
    )
    assert list(statuses) == [jb.Status.OK, jb.Status.BUFFER_FULL, jb.Status.INVALID_MODEL]
    assert tips[0] > 0 and np.isnan(tips[1:]).all()
