"""Shooting and continuation know a member only as a `Rod`: here one in space, whose rotations do not commute."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation

import jaxbeam as jb
from jaxbeam.assembly.joints import joints_of
from jaxbeam.assembly.shooting.structure import Structure
from jaxbeam.elements.rod import Interval
from jaxbeam.elements.state_vector import RodProperties
from jaxbeam.model.packing import pack
from jaxbeam.runtime.compiling import compiled
from jaxbeam.solvers.arc_length.continuation import PathProblem, follow_path, initial_state
from jaxbeam.solvers.arc_length.record import Goal
from jaxbeam.solvers.load_control.continuation import LoadControlSettings, raise_load

EA, EI, GJ = 1e4, 1.0, 0.7
CHORDS = np.array([(1.0, 0.0, 0.0), (0.0, 0.8, 0.0)])
LOAD = np.array([0.3, -0.2, -1.5])


def cross(a, b):
    return jnp.cross(a, b, axis=0)


def compose(after, before):
    """Rotations are Rodrigues vectors, 2 tan(angle/2) along the axis."""
    return (after + before + cross(after, before) / 2) / (1 - (after * before).sum(0) / 4)


class Estimate(NamedTuple):
    error: jax.Array
    wavenumber: jax.Array
    strain: jax.Array

    @property
    def order(self):
        return 4


class SpaceRod(eqx.Module):
    """A round Cosserat rod, integrated by the classical Runge-Kutta method."""

    dimension: ClassVar = 3
    n_dof: ClassVar = 6
    is_loaded: ClassVar = False
    chord: jax.Array
    length: jax.Array
    section: RodProperties

    def scaled(self, preload, factor):
        return self

    def interval(self, index, intervals, segments):
        return Interval(index / intervals, (index + 1) / intervals, 0, 0, jnp.where(index < intervals, segments, 0))

    def initial_estimate(self):
        return Estimate(*[jnp.zeros_like(self.length)] * 3)

    def _rate(self, state):
        (_, turn, force, moment), axis = jnp.split(state, 4), self.chord / self.length
        tangent = axis + cross(turn, axis + cross(turn, axis) / 2) / (1 + (turn**2).sum(0) / 4)
        spin = moment / EI + (1 / GJ - 1 / EI) * (moment * tangent).sum(0) * tangent
        turning, slope = spin + cross(spin, turn) / 2 + (spin * turn).sum(0) * turn / 4, tangent + force / EA
        return jnp.concatenate([slope - axis, turning, 0 * force, cross(force, slope)])

    def transfer(self, state, interval, estimate, *, reverse_mode):
        length = (interval.end - interval.start) * self.length / jnp.maximum(interval.segments, 1)

        def segment(index, state):
            h = jnp.where(index < interval.segments, length, 0.0)

            def stage(rate, weights):
                rate = self._rate(state + weights[0] * h * rate)
                return rate, weights[1] * rate

            return state + h * jax.lax.scan(stage, 0 * state, np.array([(0, 1), (3, 2), (3, 2), (6, 1)]) / 6)[1].sum(0)

        end = jax.lax.fori_loop(0, interval.segments.max(), segment, state)
        if estimate is None:
            return end, None
        force, moment = ((part**2).sum(0) ** 0.5 for part in jnp.split(jax.lax.stop_gradient(state)[6:], 2))
        wavenumber = jnp.where(interval.segments > 0, jnp.sqrt(force / EI) + moment / GJ, 0.0)
        return end, jax.tree.map(jnp.maximum, estimate, Estimate((wavenumber * length) ** 4 / 120, wavenumber, 0.0))

    def retract(self, state, increment):
        return (state + increment).at[3:6].set(compose(increment[3:6], state[3:6]))

    def difference(self, state, other):
        return (state - other).at[3:6].set(compose(state[3:6], -other[3:6]))


def bracket():
    """An L that is clamped at one end, for one design. The model gives only its joints."""
    section, unwarped = jb.Section(E=1.0, A=1.0, I=1.0, Iy=1.0, J=1.0, G=1.0), jb.Support(fix=("warp",))
    model = jb.Model(
        nodes={"A": (0.0, 0.0, 0.0), "B": tuple(CHORDS[0]), "C": tuple(CHORDS.sum(0))},
        members={"AB": jb.Member("A", "B", section), "BC": jb.Member("B", "C", section)},
        supports={"A": "fixed", "B": unwarped, "C": unwarped},
        loads=[jb.NodalLoad("C", **dict(zip(("fx", "fy", "fz"), LOAD, strict=True)))],
    )
    frame, ones = pack(model), np.ones(2)
    rod = SpaceRod(CHORDS.T, np.linalg.norm(CHORDS, axis=1), RodProperties(EA * ones, EI * ones))
    return jax.tree.map(lambda a: a[..., None], Structure(frame.layout, rod, joints_of(frame)))


@pytest.fixture(scope="module")
def tip():
    """The displacement and the Rodrigues vector, by shooting with rotation matrices."""

    def shoot(root_moment):
        state = np.concatenate([np.zeros(3), root_moment, np.eye(3).ravel()])
        for chord in CHORDS:

            def rate(_, y, chord=chord):
                moment, rotation, axis = y[3:6], y[6:].reshape(3, 3), chord / np.linalg.norm(chord)
                slope, along = rotation @ axis + LOAD / EA, np.outer(rotation @ axis, rotation @ axis)
                spin = (along / GJ + (np.eye(3) - along) / EI) @ moment
                return np.concatenate([slope, -np.cross(slope, LOAD), np.cross(spin, rotation.T).T.ravel()])

            state = solve_ivp(rate, (0, np.linalg.norm(chord)), state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        return state

    end = shoot(fsolve(lambda moment: shoot(moment)[3:6], np.cross(CHORDS.sum(0), LOAD) / 2, xtol=1e-11))
    quaternion = Rotation.from_matrix(end[6:].reshape(3, 3)).as_quat()
    return np.concatenate([end[:3] - CHORDS.sum(0), 2 * quaternion[:3] / quaternion[3]])


def test_load_control_bends_and_twists_a_bracket(tip):
    settings = LoadControlSettings(tolerance=1e-7, max_intervals=8, max_iterations=60)
    result = compiled(lambda structure: raise_load((structure, jnp.zeros(1, int)), 0, settings)[0])(bracket())
    assert result.status[0] == jb.Status.OK and np.linalg.norm(tip[3:]) > 1
    np.testing.assert_allclose(np.asarray(result.unknowns.free)[6:, 0], tip, atol=1e-6)


def test_arc_length_continuation_reaches_the_same_state(tip):
    @compiled
    def follow(structure):
        yes = jnp.ones(1, bool)
        problem = PathProblem(structure, Goal((2, 2), tip[2] * yes), None, yes, jnp.zeros(1, int), ~yes)
        state = follow_path(problem, initial_state(problem, intervals=16, steps=40))
        return state.record.status, state.base.point

    status, point = jax.device_get(follow(bracket()))
    assert status[0] == jb.Status.OK
    np.testing.assert_allclose([point.factor[0], *point.unknowns.free[6:, 0]], [1, *tip], atol=1e-6)
