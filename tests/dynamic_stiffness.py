"""An independent solver for plane frames in motion: the transcendental dynamic stiffness, in Laplace's variable s.

Members are straight and uniform, line loads cover them whole, and supports have no angle. A history is the inverse
transform, by a Fourier series along a line to the right of every pole.
"""

import dataclasses

import numpy as np

import jaxbeam as jb

DOFS = ("ux", "uy", "rz")
PORTAL = jb.Model(
    nodes={"A": (0, 0), "B": (0, 4), "C": (6, 4.5), "D": (6, 0)},
    members={name: jb.Member(*name, jb.Section(2.1e8, 0.008, 1.76e-4, density=78.5)) for name in ("AB", "BC", "CD")},
    supports={"A": "fixed", "D": "pinned"},
    loads=[jb.NodalLoad("B", fx=10.0, case="pulse"), jb.LineLoad("BC", qy=(-2.0, -5.0), case="pulse")],
    masses={"B": 3.55},
)
TUNED = dataclasses.replace(
    PORTAL,
    nodes=PORTAL.nodes | {"T": (6, 4.5)},
    masses={"B": 3.55, "T": 0.5},
    links=[jb.Link(["C", "T"], springs={"ux": 180.0, "uy": 4000.0}, dampers={"ux": 2.5})],
)


def _member(length, EA, EI, inertia, qx, qy):
    """The stiffness, and the forces on clamped ends, from waves that decay from each end. `inertia` is m s²."""
    rate, roots = np.sqrt(inertia / EA), (-inertia / EI) ** 0.25 * np.array([1, 1j, -1, -1j])
    moves, forces = np.zeros((2, 6, 7), complex)
    for end, x in enumerate((0.0, length)):
        sign, rows = 2 * end - 1, 3 * end + np.arange(3)
        u, v = (np.exp(r * (x - length * (r.real > 0))) for r in (rate * np.array([1, -1]), roots))
        moves[rows[0], :2], forces[rows[0], :2] = u, sign * EA * rate * np.array([1, -1]) * u
        moves[rows[1:], 2:6], forces[rows[1:], 2:6] = [v, roots * v], sign * EI * np.array([-(roots**3), roots**2]) * v
        slopes = np.diff([qx, qy])[:, 0] / length / inertia
        moves[rows, 6], forces[rows[0], 6] = (qx[end] / inertia, qy[end] / inertia, slopes[1]), sign * EA * slopes[0]
    stiffness = forces[:, :6] @ np.linalg.inv(moves[:, :6])
    return stiffness, forces[:, 6] - stiffness @ moves[:, 6]


def transfer(model, s, stiffness=0.0, mass=0.0, ground=(0.0, 0.0)):
    """The displacements and the reactions by node, and the local forces on the members' ends, for loads exp(st)."""
    rows = {node: 3 * i + np.arange(3) for i, node in enumerate(model.nodes)}
    matrix, loads, members = np.zeros((3 * len(rows),) * 2, complex), np.zeros(3 * len(rows), complex), {}
    viscous, inertia = 1 + stiffness * s, s * (s + mass)
    for name, member in model.members.items():
        chord, section = np.subtract(model.nodes[member.end], model.nodes[member.start]), member.section
        (cos, sin), per_length = chord / (length := np.hypot(*chord)), section.density * section.A
        turn, q = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]), -per_length * np.outer(ground, [1, 1])
        for load in (load for load in model.loads if getattr(load, "member", None) == name):
            q = q + np.array([np.broadcast_to(load.qx, 2), np.broadcast_to(load.qy, 2)])
        rigidities = section.E * viscous * np.array([section.A, section.I])
        local, clamped = _member(length, *rigidities, per_length * inertia, *turn[:2, :2] @ q)
        own, turn = np.r_[rows[member.start], rows[member.end]], np.kron(np.eye(2), turn)
        matrix[np.ix_(own, own)] += turn.T @ local @ turn
        loads[own] -= turn.T @ clamped
        members[name] = own, local @ turn, clamped
    for load in (load for load in model.loads if isinstance(load, jb.NodalLoad)):
        loads[rows[load.node]] += load.fx, load.fy, load.mz
    for node, value in model.masses.items():
        matrix[rows[node][:2], rows[node][:2]] += value * inertia
        loads[rows[node][:2]] -= value * np.array(ground)
    for link in model.links:
        for i, dof in enumerate(DOFS):
            pair, both = (
                [rows[node][i] for node in link.nodes],
                link.springs.get(dof, 0) * viscous + link.dampers.get(dof, 0) * s,
            )
            matrix[np.ix_(pair, pair)] += both * np.array([[1, -1], [-1, 1]])
    free, moved = np.diag(matrix) != 0, np.zeros_like(loads)
    for node, support in model.supports.items():
        free[rows[node]] &= [dof not in support.fixed(2) for dof in DOFS]
    moved[free] = np.linalg.solve(matrix[np.ix_(free, free)], loads[free])
    ends = np.array([local @ moved[own] + clamped for own, local, clamped in members.values()])
    return moved.reshape(-1, 3), ((matrix @ moved - loads) * ~free).reshape(-1, 3), ends


def history(model, table, times, terms=1500, **options):
    """The same at these times, on a first axis, for loads that follow a table from [0, 0]."""
    period, (knots, values) = 2.5 * times[-1], np.transpose(table)
    s = (14 + 2j * np.pi * np.arange(terms)) / period
    kinks = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0)
    weights = (
        np.exp(np.outer(times, s)) * (np.exp(-np.outer(s, knots)) @ kinks / s**2) * np.r_[1, [2] * (terms - 1)] / period
    )
    weights *= np.exp(-30 * (np.arange(terms) / terms) ** 8)  # a filter, without which the series would ring
    parts = zip(*(transfer(model, each, **options) for each in s), strict=True)
    return [np.tensordot(weights, np.array(part), 1).real for part in parts]
