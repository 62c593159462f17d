"""A chain of geometrically exact rods, clamped at its first node and free at its last, by SciPy's shooting.

It shares nothing with jaxbeam but the model: its unknowns are positions and a rotation matrix, its members' axes come
from `z_axis`, and its section's law is that of a strain energy, solved by iteration.
"""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation

import jaxbeam as jb

X, Y, Z = np.eye(3)


def turn(vector):
    return Rotation.from_rotvec(vector).as_matrix()


def value(size, xi):
    """A pair, or a taper of two values, is linear."""
    size = size.values if isinstance(size, jb.Taper) else size or 0.0
    return np.interp(xi, (0, 1), np.broadcast_to(size, 2))


def triple(load, kind, xi=0.0):
    return np.array([value(getattr(load, kind + axis), xi) for axis in "xyz"])


def acting(load, force, couple, rest, now):
    """The force, and its moment about the centroid. `rest` and `now` have the section's axes as columns."""
    if getattr(load, "local", False):
        force, couple = rest @ force, rest @ couple
    whole = now @ rest.T
    share = turn((load.follower or 0.0) * Rotation.from_matrix(whole).as_rotvec())
    if couple.any():
        first, last = share @ couple, whole @ couple
        couple = (first + last) / (1 + first @ last / (couple @ couple))
    return share @ force, couple + np.cross(now @ (0, *(getattr(load, "offset", None) or (0, 0))), share @ force)


class Rod:
    def __init__(self, model, name, stiffness):
        self.member = member = model.members[name]
        self.loads = [load for load in model.loads if getattr(load, "member", None) == name]
        self.start, self.stiffness = np.array(model.nodes[member.start]), stiffness
        chord, arc = model.nodes[member.end] - self.start, member.arc or 0.0
        self.length = np.linalg.norm(chord) / np.sinc(arc / 2 / np.pi)
        x, y = (a / np.linalg.norm(a) for a in (chord, np.cross(member.z_axis or Z, chord)))
        self.first = np.c_[x, y, np.cross(x, y)] @ turn((member.roll or 0.0) * X) @ turn(-arc / 2 * Z)
        self.curvature = np.array([member.twist or 0.0, 0, arc]) / self.length

    def rest(self, s):
        half = self.first @ turn(s / 2 * self.curvature)
        place = self.start + s * np.sinc(s * self.curvature[2] / 2 / np.pi) * half[:, 0]
        return place, half @ turn(s / 2 * self.curvature)

    def strains(self, xi, force, moment, warping):
        """Those of the centroid's line; and the rates of τ and of its conjugate."""
        if self.stiffness is not None:
            return np.linalg.solve(self.stiffness, np.r_[force, moment]), np.zeros(2)
        section = self.member.section
        A, I, Iy, J, As, Asz = (value(getattr(section, key), xi) for key in ("A", "I", "Iy", "J", "As", "Asz"))
        (ys, zs), (by, bz), bw = section.shear_centre or (0, 0), section.wagner or (0, 0), section.wagner_warping or 0
        E, G, radius = section.E, section.G, (I + Iy) / A + ys**2 + zs**2
        torque = moment[0] + zs * force[1] - ys * force[2]
        torsion = G * J + force[0] * radius - by * moment[2] + bz * moment[1] - bw * warping[1]
        rate = warping[0] if section.Cw else torque / torsion
        shears = [load / (G * area) if area else 0.0 for load, area in ((force[1], As), (force[2], Asz))]
        strains = np.r_[force[0] / (E * A), shears, rate, moment[1] / (E * Iy), moment[2] / (E * I)]
        strains += rate * np.array([0, zs, -ys, 0, 0, 0]) + rate**2 / 2 * np.array([-radius, 0, 0, 0, -bz, by])
        if not section.Cw:
            return strains, np.zeros(2)
        return strains, np.array([warping[1] / (E * section.Cw) + bw * rate**2 / 2, torsion * rate - torque])

    def rates(self, s, state, middle):
        place, now, force, moment = state[:3], state[3:12].reshape(3, 3), state[12:15], state[15:18]
        (origin, rest), section = self.rest(s), self.member.section
        strains, warping = self.strains(s / self.length, now.T @ force, now.T @ moment, state[18:])
        load, couple = -(self.member.foundation or 0.0) * ((place - origin) @ rest[:, 1]) * rest[:, 1], np.zeros(3)
        for line in (line for line in self.loads if not isinstance(line, jb.PointLoad)):
            low, high = line.start or 0.0, line.end or self.length
            if not low < middle < high:
                continue
            xi = (s - low) / (high - low)
            if isinstance(line, jb.Temperature):
                heat = value(line.uniform, xi), value(line.difference_z, xi), -value(line.difference, xi)
                strains[[0, 4, 5]] += section.expansion * np.divide(heat, (1, section.width, section.depth))
            else:
                more = acting(line, triple(line, "q", xi), triple(line, "m", xi), rest, now)
                load, couple = load + more[0], couple + more[1]
        slope = now @ (X + strains[:3])
        turning = np.cross(now @ (self.curvature + strains[3:]), now.T).T
        return np.r_[slope, turning.ravel(), -load, -np.cross(slope, force) - couple, warping]

    def carry(self, state):
        places = {0.0, self.length} | {
            getattr(load, key, 0) or 0.0 for load in self.loads for key in ("at", "start", "end")
        }
        for low, high in itertools.pairwise(sorted(places)):
            for load in (load for load in self.loads if getattr(load, "at", None) == low):
                axes = self.rest(low)[1], state[3:12].reshape(3, 3)
                state[12:18] -= np.concatenate(acting(load, triple(load, "f"), triple(load, "m"), *axes))
            middle = ((low + high) / 2,)
            state = solve_ivp(self.rates, (low, high), state, "DOP853", args=middle, rtol=1e-11, atol=1e-12).y[:, -1]
        return state


def solve(model, guess, stiffness=None):
    """The tip's displacement and rotation matrix, and the reactions, from a guess of those. One member may warp."""
    rods = [Rod(model, name, stiffness) for name in model.members]
    warps = bool(rods[0].member.section.Cw)

    def shoot(reactions):
        place, rotation, forces, warping = rods[0].start, np.eye(3), -reactions[:6], np.r_[0, -reactions[6] * warps]
        for rod in rods:
            state = rod.carry(np.r_[place, (rotation @ rod.first).ravel(), forces, warping])
            place, rotation = state[:3], state[3:12].reshape(3, 3) @ rod.rest(rod.length)[1].T
            forces, warping = state[12:18], state[18:]
            for load in (load for load in model.loads if getattr(load, "node", None) == rod.member.end):
                forces = forces - np.concatenate(
                    acting(load, triple(load, "f"), triple(load, "m"), np.eye(3), rotation)
                )
        return np.r_[forces, warping[1] if warps else reactions[6]], place - model.nodes[rods[-1].member.end], rotation

    reactions = fsolve(lambda reactions: shoot(reactions)[0], np.multiply(guess, 1.01), xtol=1e-11, full_output=True)[0]
    missed, move, rotation = shoot(reactions)
    assert abs(missed).max() < 1e-9
    return move, rotation, reactions
