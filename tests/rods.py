"""Small motions of a prestressed chain of Kirchhoff rods, from the equations of equilibrium and by shooting.

It shares no energy, shape function or rotation vector with jaxbeam. The chain is clamped at its first node, its members
run in order from there, and their sections neither stretch nor warp.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import jaxbeam as jb


def triple(load, kind):
    return np.array([np.ravel(getattr(load, kind + axis) or 0.0)[0] for axis in "xyz"])


def crossed(turns, vector):
    x, y, z = vector
    return np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]]) @ turns


def determinant(model, factor, omega, damping=0.0):
    """Six disturbances of the free end are carried to the root, where a mode must vanish."""
    force, moment = np.zeros((2, 3))
    move, turn, push, twist = np.eye(12, 6, dtype=complex).reshape(4, 3, 6)
    for name, member in reversed(model.members.items()):
        for load in model.loads:
            if isinstance(load, jb.NodalLoad) and load.node == member.end:
                weight, share = 1.0 if load.constant else factor, load.follower or 0.0
                own, couple = weight * triple(load, "f"), weight * triple(load, "m")
                force, moment = force + own, moment + couple
                push, twist = push + share * crossed(turn, own), twist + (1 + share) / 2 * crossed(turn, couple)
        chord = np.subtract(model.nodes[member.end], model.nodes[member.start])
        lines = [load for load in model.loads if getattr(load, "member", None) == name]
        start = np.concatenate([force, moment, *(a.ravel() for a in (move, turn, push, twist))])
        arguments = member, chord / np.linalg.norm(chord), lines, factor, omega, damping
        end = solve_ivp(rates, (np.linalg.norm(chord), 0), start, "DOP853", args=arguments, rtol=1e-12, atol=1e-13).y[
            :, -1
        ]
        (force, moment), (move, turn, push, twist) = end[:6].real.reshape(2, 3), end[6:].reshape(4, 3, 6)
    return np.linalg.det(np.vstack([move, turn]))


def rates(_, state, member, along, lines, factor, omega, damping):
    (force, moment), (move, turn, push, twist) = state[:6].reshape(2, 3), state[6:].reshape(4, 3, 6)
    section, across = member.section, np.cross(member.z_axis or (0, 0, 1), along)
    axes = np.array([along, across / np.linalg.norm(across), np.cross(along, across) / np.linalg.norm(across)])
    polar, mass = section.I + section.Iy, (section.density or 0.0) * omega**2
    stiffness = (1 + 1j * omega * damping) * np.array(
        [section.G * section.J, section.E * section.Iy, section.E * section.I]
    )
    stiffness[0] += force @ along * polar / section.A

    slope = crossed(turn, along)
    bend = axes.T @ (axes @ (twist - crossed(turn, moment)) / stiffness[:, None])
    pushed, twisted = mass * section.A * move, mass * polar * np.outer(along, along @ turn)
    load, couple = np.zeros((2, 3))
    for line in lines:
        own, own_couple, share = factor * triple(line, "q"), factor * triple(line, "m"), line.follower or 0.0
        load, couple = load + own, couple + own_couple
        pushed, twisted = pushed + share * crossed(turn, own), twisted + (1 + share) / 2 * crossed(turn, own_couple)
    turning = crossed(push, along) - crossed(slope, force) - twisted
    return np.concatenate(
        [-load, -np.cross(along, force) - couple, *(a.ravel() for a in (slope, bend, -pushed, turning))]
    )


def real_roots(model, factor, omegas):
    """How many frequencies lie between these, where the determinant changes its sign."""
    return np.count_nonzero(np.diff(np.sign([determinant(model, factor, omega).real for omega in omegas])))


def first_divergence(model, factors):
    """In the first of these steps over which the determinant changes its sign."""
    signs = np.sign([determinant(model, factor, 0.0).real for factor in factors])
    step = np.flatnonzero(np.diff(signs))[0]
    return brentq(lambda factor: determinant(model, factor, 0.0).real, *factors[step : step + 2], xtol=1e-12)


def critical_point(model, kind, factor, omega=0.0, damping=0.0):
    """The load factor and frequency nearest to a guess."""

    def equations(x):
        value = determinant(model, *x, damping)
        if kind != "flutter":
            return value.real, x[1]
        if damping:
            return value.real, value.imag
        return value.real, (
            determinant(model, x[0], x[1] * 1.0001) - determinant(model, x[0], x[1] * 0.9999)
        ).real * 1e4

    return fsolve(equations, (factor * 1.001, omega * 1.001), xtol=1e-10, full_output=True)[0]
