"""An independent solver of plane frames, for expected values: SciPy's collocation, in positions and complex numbers.

It shares nothing with jaxbeam but the model's classes. Members are split at their loads, and the load rises in equal
steps. It is slow, and knows nothing of critical points. With a `gain` it follows the linearised theory: 0 for first
order and 1 for second.
"""

import functools
import itertools

import numpy as np
from scipy.integrate import solve_bvp

import jaxbeam as jb

DOFS = ("ux", "uy", "rz")


def turned(angle, gain):
    return np.exp(1j * angle) if gain is None else 1 + 1j * gain * angle


class Bar:
    def __init__(self, model, name, gain=None):
        self.gain = gain
        self.member = member = model.members[name]
        self.origin = complex(*model.nodes[member.start])
        chord, arc = complex(*model.nodes[member.end]) - self.origin, member.arc or 0.0
        self.length = abs(chord) / np.sinc(arc / 2 / np.pi)
        self.angle, self.curvature = np.angle(chord) - arc / 2, arc / self.length
        loads = [load for load in model.loads if getattr(load, "member", None) == name]
        self.points = [load for load in loads if isinstance(load, jb.PointLoad)]
        self.gravity = [load for load in model.loads if isinstance(load, jb.Gravity)]
        self.lines, self.heat = (
            [
                (load, load.start or 0.0, self.length if load.end is None else load.end)
                for load in loads
                if isinstance(load, kind)
            ]
            for kind in (jb.LineLoad, jb.Temperature)
        )
        cuts = {
            0.0,
            self.length,
            *(load.at for load in self.points),
            *(s for _, *ends in self.lines + self.heat for s in ends),
        }
        self.pieces = list(itertools.pairwise(sorted(cuts)))

    def undeformed(self, s):
        half = self.curvature * s / 2
        return self.origin + s * np.sinc(half / np.pi) * np.exp(1j * (self.angle + half)), self.angle + 2 * half

    def size(self, field, s):
        value = getattr(self.member.section, field)
        if not isinstance(value, jb.Taper):
            return value
        knots = np.linspace(0, self.length, len(value.values))
        return np.polynomial.Polynomial.fit(knots, value.values, len(knots) - 1)(s)

    def strains(self, piece, s, axial, moment, factor):
        """The axial strain, and the change of curvature."""
        section = self.member.section
        strain, bend = axial / (section.E * self.size("A", s)), moment / (section.E * self.size("I", s))
        for load, start, end in self.heat:
            if start <= piece[0] and piece[1] <= end:
                rise, across = (
                    np.interp(s, (start, end), np.broadcast_to(v or 0.0, 2)) for v in (load.uniform, load.difference)
                )
                strain = strain + factor(load) * section.expansion * rise
                bend = bend - factor(load) * section.expansion * across / self.size("depth", s)
        return strain, bend

    def pressure(self, gap):
        return -(self.member.foundation or 0.0) * (np.minimum(gap, 0) if self.member.tensionless else gap)

    def act(self, load, force, couple, s, theta, factor):
        """The force and the couple about the centroid."""
        theta0, weight = self.undeformed(s)[1], factor(load)
        force, share = weight * force * np.exp(1j * load.local * theta0), load.follower or 0.0
        arm = 1j * np.exp(1j * theta0) * (load.offset or (0.0,))[0]
        lever = (arm.conjugate() * force * turned((share - 1) * (theta - theta0), self.gain)).imag
        return force * turned(share * (theta - theta0), self.gain), weight * couple + lever

    def resolved(self, force, theta, theta0):
        """N, and the force across the turned section."""
        if self.gain is None:
            local = force * np.exp(-1j * theta)
            return local.real, local.imag
        local = force * np.exp(-1j * theta0)
        return local.real, local.imag - self.gain * local.real * (theta - theta0)

    def rates(self, piece, share, state, factor):
        (a, b), section = piece, self.member.section
        s, (x, y, theta, fx, fy, moment) = a + (b - a) * share, state
        position, theta0 = self.undeformed(s)
        normal = 1j * np.exp(1j * theta0)
        q = self.pressure(((x + 1j * y - position) / normal).real) * normal
        m = -(self.member.foundation_shear or 0.0) * (theta - theta0)
        for load in self.gravity:
            q = q + factor(load) * section.density * self.size("A", s) * complex(load.gx, load.gy)
        for load, start, end in self.lines:
            if start <= a and b <= end:
                qx, qy, mz = (np.interp(s, (start, end), np.broadcast_to(v, 2)) for v in (load.qx, load.qy, load.mz))
                if load.projected:
                    qx, qy = qx * abs(np.sin(theta0)), qy * abs(np.cos(theta0))
                force, couple = self.act(load, qx + 1j * qy, mz, s, theta, factor)
                q, m = q + force, m + couple
        axial, across = self.resolved(fx + 1j * fy, theta, theta0)
        strain, bend = self.strains(piece, s, axial, moment, factor)
        g, bend = 1 + strain, self.curvature + bend
        slide = 0.0 if section.As is None else across / (section.G * self.size("As", s))
        if self.gain is None:
            slope, across = (g + 1j * slide) * np.exp(1j * theta), g * across - slide * axial
        else:
            slope, across = (
                (g + 1j * (theta - theta0 + slide)) * np.exp(1j * theta0),
                across - self.gain * slide * axial,
            )
        return (b - a) * np.array([slope.real, slope.imag, bend, -q.real, -q.imag, -across - m])

    def jump(self, s, theta, factor):
        total = np.zeros(6)
        for load in self.points:
            if load.at == s:
                force, couple = self.act(load, complex(load.fx, load.fy), load.mz, s, theta, factor)
                total[3:] -= force.real, force.imag, couple
        return total


class Solution:
    def __init__(self, model, steps=10, tolerance=1e-9, gain=None):
        self.model, self.gain, self.bars = model, gain, {name: Bar(model, name, gain) for name in model.members}
        self.pieces = [(name, piece) for name, bar in self.bars.items() for piece in bar.pieces]
        grid = np.linspace(0, 1, 21)
        state, moves = np.zeros((len(self.pieces), 6, len(grid))), np.zeros(3 * len(model.nodes))
        for row, (name, (a, b)) in zip(state, self.pieces, strict=True):
            position, row[2] = self.bars[name].undeformed(a + (b - a) * grid)
            # A tensionless foundation starts in contact.
            row[:2] = position.real, position.imag - 1e-3 * bool(self.bars[name].member.tensionless)
        state = state.reshape(-1, len(grid))

        solve = functools.partial(solve_bvp, self.rates, self.conditions, fun_jac=self.jacobian)
        ramp = np.linspace(0, 1, steps + 1)[1:]
        levels = [(level, 0.0) for level in ramp if any(load.constant for load in model.loads)]
        for self.held, self.raised in [*levels, *((1.0, level) for level in ramp)]:
            found = solve(grid, state, moves, tol=1e-3, bc_tol=1e-8)
            assert found.success, found.message
            grid, state, moves = found.x, found.y, found.p
        self.found = solve(grid, state, moves, tol=tolerance, max_nodes=20000)
        assert self.found.success, self.found.message
        self.displacements = dict(zip(model.nodes, self.found.p.reshape(-1, 3), strict=True))
        self.reactions = self.balance(self.found.y[:, 0], self.found.y[:, -1], self.found.p)[1]

    def factor(self, load):
        return self.held if load.constant else self.raised

    def rates(self, share, state, _):
        rows = zip(self.pieces, state.reshape(len(self.pieces), 6, -1), strict=True)
        return np.concatenate([self.bars[name].rates(piece, share, row, self.factor) for (name, piece), row in rows])

    def jacobian(self, share, state, moves):
        """By forward differences. A piece's rates depend on its own state alone, so all pieces are varied at once."""
        rows, rates = np.arange(len(state)), self.rates(share, state, moves)
        steps, by_state = 1.5e-8 * (1 + abs(state)), np.zeros((len(state), *state.shape))
        for field in range(6):
            varied, columns = state + steps * (rows % 6 == field)[:, None], rows // 6 * 6 + field
            by_state[rows, columns] = (self.rates(share, varied, moves) - rates) / steps[columns]
        return by_state, np.zeros((len(state), len(moves), len(share)))

    def balance(self, starts, ends, moves):
        """The members' conditions, and the force that each node needs from a support."""
        starts, ends = (dict(zip(self.pieces, a.reshape(-1, 6), strict=True)) for a in (starts, ends))
        moves = dict(zip(self.model.nodes, moves.reshape(-1, 3), strict=True))
        needed, conditions = {node: np.zeros(3) for node in moves}, []
        for name, bar in self.bars.items():
            for before, after in itertools.pairwise(bar.pieces):
                end = ends[name, before]
                conditions += list(end + bar.jump(before[1], end[2], self.factor) - starts[name, after])
            outer = ("start", 0.0, starts[name, bar.pieces[0]], -1), ("end", bar.length, ends[name, bar.pieces[-1]], 1)
            for which, s, state, sign in outer:
                state = state + sign * bar.jump(s, state[2], self.factor)
                node, (position, theta0) = getattr(bar.member, which), bar.undeformed(s)
                misfit = state[:3] - (position.real, position.imag, theta0) - moves[node]
                misfit[2] += sign * state[5] / bar.member.springs.get(which, np.inf)
                conditions += [*misfit[:2], state[5] if which in bar.member.release else misfit[2]]
                needed[node] += sign * state[3:]
        for load in self.model.loads:
            if isinstance(load, jb.NodalLoad):
                force = complex(load.fx, load.fy) * turned((load.follower or 0.0) * moves[load.node][2], self.gain)
                needed[load.node] -= self.factor(load) * np.array([force.real, force.imag, load.mz])
            for node, mass in self.model.masses.items() if isinstance(load, jb.Gravity) else ():
                needed[node][:2] -= self.factor(load) * mass * np.array([load.gx, load.gy])
        return conditions, needed

    def conditions(self, starts, ends, moves):
        conditions, needed = self.balance(starts, ends, moves)
        members = self.model.members.values()
        rigid = {getattr(m, end) for m in members for end in ("start", "end") if end not in m.release}
        for node, move in zip(self.model.nodes, moves.reshape(-1, 3), strict=True):
            support = self.model.supports.get(node, jb.Support())
            cos, sin = np.cos(support.angle or 0.0), np.sin(support.angle or 0.0)
            axes = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            for dof, u, force in zip(DOFS, axes @ move, axes @ needed[node], strict=True):
                u -= self.raised * support.settle.get(dof, 0.0)
                held = dof in support.fixed(2) or (dof == "rz" and node not in rigid and dof not in support.springs)
                conditions.append(u if held else force + support.springs.get(dof, 0.0) * u)
        return np.array(conditions)

    def along(self, member, s):
        """(N, V, M, ux, uy, rz, pressure) at an array of distances."""
        values = np.full((7, len(s)), np.nan)
        for row, (name, (a, b)) in enumerate(self.pieces):
            inside = (name == member) & (s >= a) & (s <= b)
            x, y, theta, fx, fy, moment = self.found.sol((s[inside] - a) / (b - a))[6 * row : 6 * row + 6]
            position, theta0 = self.bars[name].undeformed(s[inside])
            axial, across = self.bars[name].resolved(fx + 1j * fy, theta, theta0)
            move = x + 1j * y - position
            bar, layer = self.bars[name], self.bars[name].member.foundation_shear or 0.0
            pressure = bar.pressure((move * np.exp(-1j * theta0)).imag)
            pressure += layer * bar.strains((a, b), s[inside], axial, moment, self.factor)[1]
            values[:, inside] = (
                axial,
                layer * (theta - theta0) - across,
                moment,
                move.real,
                move.imag,
                theta - theta0,
                pressure,
            )
        return values

    def assert_matches(self, state, atol):
        data = state.to_dict()
        for node in self.model.nodes:
            np.testing.assert_allclose(state.displacement(node), self.displacements[node], atol=atol)
        for node in self.model.supports:
            np.testing.assert_allclose(state.reaction(node), self.reactions[node], atol=atol)
        for name, bar in self.bars.items():
            s = np.linspace(0, bar.length, 21)
            np.testing.assert_allclose(state.along(name, s), self.along(name, s), atol=atol)
            dense = self.along(name, np.concatenate([np.linspace(a + 1e-12, b - 1e-12, 20000) for a, b in bar.pieces]))
            expected = {"start": dense[:, 0], "end": dense[:, -1], "max": dense.max(1), "min": dense.min(1)}
            for key, values in expected.items():
                np.testing.assert_allclose(list(data["members"][name][key].values()), values, atol=atol)
