"""Masses by degree of freedom and from loads, and the vibration of a free frame."""

import dataclasses

import jax
import numpy as np
import pytest
from frames import assert_derivative

import jaxbeam as jb

SECTION = jb.Section(1.0, 1e4, 1.0, G=0.4, Iy=2.0, J=1e4, density=1e-4)


def test_a_rotary_mass_in_a_plane():
    def post(x=1.0, **fields):
        member = jb.Member("A", "B", jb.Section(1.0, 1e4, 1.0), **fields)
        return jb.Model(
            {"A": (0, 0), "B": (1, 0)}, {"AB": member}, {"A": "fixed"}, masses={"B": {"uy": 2.0, "rz": 0.5 * x}}
        )

    expected = np.sort(np.linalg.eigvals(np.array([[12, -6], [-6, 4]]) / [[2.0], [0.5]]))
    assert jb.vibration(post(), modes=2).omega ** 2 == pytest.approx(expected, rel=1e-9)
    assert jb.vibration(post(), modes=2, rotary_inertia=True).omega ** 2 == pytest.approx(expected, rel=1e-9)
    assert_derivative(lambda x: jb.vibration(post(x)).omega[0])
    weighed = dataclasses.replace(post(mass=3.0), loads=[jb.Gravity(gx=1, gy=-10)])
    assert jb.linear(weighed).reaction("A")[:2] == pytest.approx((-3, 50))


def test_a_free_beam_in_space():
    def omega(length):
        model = jb.Model({"A": (0, 0, 0), "B": (0.6 * length, 0, 0.8 * length)}, {"AB": jb.Member("A", "B", SECTION)})
        return jb.vibration(model, modes=8, free=True).omega

    first = 4.730040744862704**2
    assert omega(1.0) == pytest.approx([0] * 6 + [first, first * 2**0.5], rel=1e-9)
    assert jax.grad(lambda length: omega(length)[:7].sum())(1.0) == pytest.approx(-2 * first, rel=1e-7)


def test_a_free_ring():
    """Hoppe's frequencies of a ring that does not stretch, in pairs."""

    def ring(radius):
        section = jb.Section(1.0, 1e8, 1.0, density=1e-8)
        arcs = {name: jb.Member(*name, section, arc=np.pi) for name in ("AB", "BA")}
        return jb.vibration(jb.Model({"A": (radius, 0), "B": (-radius, 0)}, arcs, {}), modes=6, free=True).omega

    assert ring(1.0) == pytest.approx([0, 0, 0, *(n * (n**2 - 1) / np.sqrt(n**2 + 1) for n in (2, 2, 3))], rel=1e-6)


def test_a_frame_that_is_partly_free_and_one_that_is_held():
    model = jb.Model({"A": (0, 0), "B": (1, 0)}, {"AB": jb.Member("A", "B", SECTION)}, {"A": "pinned"})
    assert jb.vibration(model, modes=2, free=True).omega == pytest.approx([0, 3.926602312047919**2], rel=1e-9)
    held = dataclasses.replace(model, supports={"A": "fixed"})
    assert jb.vibration(held, free=True).omega[0] == pytest.approx(1.875104068711961**2, rel=1e-9)
    with pytest.raises(jb.ModelError, match="mechanism"):
        jb.vibration(dataclasses.replace(model, loads=[jb.NodalLoad("B", fx=1)]), free=True)


def test_masses_from_load_cases():
    loads = [
        jb.LineLoad("AB", qy=-20, case="dead"),
        jb.Gravity(gy=-10, case="dead"),
        jb.NodalLoad("B", fx=5, case="wind"),
    ]
    loads += [jb.PointLoad("AB", 0.25, fy=-40, case="live"), jb.LineLoad("AB", qy=(0, -60), local=True, case="live")]
    model = jb.Model(
        {"A": (0, 0), "B": (1, 0)}, {"AB": jb.Member("A", "B", SECTION)}, {"A": "pinned", "B": "pinned"}, loads
    )
    massive = jb.masses_from_loads(model, {"dead": 1.0, "live": 0.5}, 10.0)
    assert massive.masses == pytest.approx({"A": 1.5 + 0.5, "B": 0.5 + 1.0}) and not massive.loads
    assert jb.vibration(massive).omega[0] == pytest.approx(np.pi**2 / np.sqrt(1 + 2), rel=1e-9)
    assert_derivative(lambda x: jb.vibration(jb.masses_from_loads(model, {"dead": x}, 10.0)).omega[0])
    with pytest.raises(jb.ModelError, match="negative mass"):
        jb.masses_from_loads(model, {"dead": -1.0}, 10.0)
