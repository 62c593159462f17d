"""The steady response, against the transcendental dynamic stiffness and closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
from dynamic_stiffness import PORTAL, TUNED, transfer

import jaxbeam as jb

RAYLEIGH = {"stiffness": 1e-6, "mass": 1e-3}
WAVES = np.pi * np.arange(1, 2001, 2)


def beam(thrust=0.0, density=1e-6):
    """Simply supported, with L = EI = m = 1 and a uniform load."""
    loads = [jb.LineLoad("AB", qy=1.0), jb.NodalLoad("B", fx=-thrust, constant=True)]
    member = jb.Member("A", "B", jb.Section(1.0, 1e6, 1.0, density=density))
    return jb.Model({"A": (0, 0), "B": (1, 0)}, {"AB": member}, {"A": "pinned", "B": "roller"}, loads)


def check_against_dynamic_stiffness(model, omega, damping, ground=(0.0, 0.0), tolerance=1e-8):
    result = jb.harmonic(model, omega=omega, damping=damping, ground=dict(zip(("ux", "uy"), ground, strict=True)))
    for frequency, state in zip(omega, result.states, strict=True):
        moved, held, ends = transfer(model, 1j * frequency, ground=ground, **damping)
        found = np.array(list(state.displacements.values()))
        np.testing.assert_allclose(found, moved, atol=tolerance * abs(moved).max(), rtol=0)
        np.testing.assert_allclose(
            state.reaction(next(iter(model.supports))), held[0], atol=tolerance * abs(held).max()
        )
        found = [member.end.M for member in state.members.values()]
        np.testing.assert_allclose(found, ends[:, 5], atol=tolerance * abs(ends).max())
    return result


def test_a_portal_from_almost_at_rest_to_many_waves_and_at_resonance():
    omega = [1.0, float(jb.vibration(PORTAL, modes=1).omega[0]), 140.0, 3000.0]
    result = check_against_dynamic_stiffness(PORTAL, omega, RAYLEIGH, ground=(2.0, -1.0))
    amplitude, phase = result.amplitudes.displacement("C").ux, result.phases.displacement("C").ux
    np.testing.assert_allclose(amplitude * np.exp(1j * phase), result.states.displacement("C").ux, rtol=1e-12)
    assert amplitude[1] > 100 * amplitude[0]


def test_a_tuned_mass_damper():
    check_against_dynamic_stiffness(TUNED, [15.0, 20.0, 24.0, 140.0], RAYLEIGH)


@pytest.mark.slow
def test_a_frame_of_a_hundred_members_through_its_modes():
    nodes = {f"{i}.{j}": (6.0 * i, 3.5 * j) for j in range(10) for i in range(6)}
    pairs = [(f"{i}.{j}", f"{i}.{j + 1}") for i in range(6) for j in range(9)]
    pairs += [(f"{i}.{j}", f"{i + 1}.{j}") for i in range(5) for j in range(1, 10)]
    members = {f"{a}-{b}": jb.Member(a, b, PORTAL.members["AB"].section) for a, b in pairs}
    model = jb.Model(nodes, members, {f"{i}.0": "fixed" for i in range(6)}, [jb.NodalLoad("0.9", fx=1.0)])
    check_against_dynamic_stiffness(model, [1.0, 5.0, 20.0, 60.0], {"mass": 0.3}, tolerance=1e-6)


def test_a_damping_ratio_under_a_constant_thrust():
    omega, natural = np.array([3.0, 7.0, 60.0])[:, None], np.sqrt(WAVES**4 - 5 * WAVES**2)
    modes = 4 / WAVES * np.sin(WAVES / 2) / (natural**2 - omega**2 + 2j * 0.03 * natural * omega)
    states = jb.harmonic(beam(5.0), omega=omega[:, 0], damping={"ratio": 0.03}).states
    np.testing.assert_allclose(states.along("AB", 0.5).uy, modes.sum(1), rtol=1e-6)
    np.testing.assert_allclose([state.along("AB", 0.5).M for state in states], -modes @ WAVES**2, rtol=1e-5)


def test_a_shaft_in_space():
    section = jb.Section(E=1.0, A=100.0, I=1.0, G=0.4, J=2.0, Iy=3.0, density=0.01)
    load = jb.NodalLoad("B", fx=1.0, fz=1.0, mx=1.0)
    model = jb.Model({"A": (0, 0, 0), "B": (1, 0, 0)}, {"AB": jb.Member("A", "B", section)}, {"A": "fixed"}, [load])
    omega = np.array([1.0, 9.0, 50.0])
    tip, along, about = jb.harmonic(model, omega=omega).states.displacement("B"), omega / 10, omega / 20**0.5
    b = (omega**2 / 3) ** 0.25
    np.testing.assert_allclose(tip.ux, np.tan(along) / along / 100, rtol=1e-9)
    np.testing.assert_allclose(tip.rx, np.tan(about) / about / 0.8, rtol=1e-9)
    bending = (np.sin(b) * np.cosh(b) - np.cos(b) * np.sinh(b)) / (1 + np.cos(b) * np.cosh(b))
    np.testing.assert_allclose(tip.uz, bending / (3 * b**3), rtol=1e-9)


@pytest.mark.parametrize("waves", [1, 2])
def test_an_undamped_resonance_is_an_error_even_if_the_load_does_not_excite_it(waves):
    with pytest.raises(jb.AnalysisError, match="undamped resonance"):
        jb.harmonic(beam(), omega=[1.0, (waves * np.pi) ** 2, 2.0])


@pytest.mark.slow
def test_a_failed_design_leaves_the_others_alone():
    def design(thrust, density):
        result = jb.harmonic(beam(thrust, density), omega=[np.pi**2])
        return result.status, result.states[0].along("AB", 0.5).uy

    statuses, middles = jax.vmap(design)(np.array([1.0, 0, 12, 1]), np.array([1e-6, 1e-6, 1e-6, -1]))
    assert list(statuses) == [jb.Status.OK, jb.Status.RESONANCE, jb.Status.BUCKLED, jb.Status.INVALID_MODEL]
    assert middles[0] == pytest.approx((4 / WAVES * np.sin(WAVES / 2) / (WAVES**4 - WAVES**2 - np.pi**4)).sum())
    assert np.isnan(middles[1:]).all()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (beam(), {}, "needs omega"),
        (beam(), {"omega": [1, -2]}, "must not be negative"),
        (beam(), {"omega": [1, np.nan]}, "not finite, in row 2"),
        (beam(), {"omega": "fast"}, "list of numbers"),
        (beam(), {"omega": 1, "damping": 0.05}, "dictionary"),
        (beam(), {"omega": 1, "damping": {"ratio": -0.05}}, "ratio"),
        (beam(), {"omega": 1, "damping": {"ratio": 0.05, "mass": 1}}, "not both"),
        (beam(), {"omega": 1, "ground": {"uz": 1}}, "uz"),
        (beam(), {"omega": 1, "ground": {"ux": [[0, 1]]}}, "one number"),
        (beam(density=0.0), {"omega": 1}, "no mass"),
        (dataclasses.replace(beam(), loads=[]), {"omega": 1}, "needs a load"),
    ],
)
def test_bad_input(model, options, words):
    with pytest.raises(jb.ModelError, match=words):
        jb.harmonic(model, **options)


def test_a_span_whose_nodes_stand_still_is_shown_by_its_middle():
    result = jb.harmonic(beam(), omega=[1.0, 3.0, 2.0])
    middle = (4 / WAVES * np.sin(WAVES / 2) / (WAVES**4 - 9)).sum()
    assert f"middle of AB uy {middle:.6g}" in " ".join(str(result).split())
