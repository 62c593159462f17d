"""An independent solver for buckling and vibration: many straight cubic elements, dense matrices and LAPACK.

Its error falls with the square of the elements' length, and `eigenvalues` extrapolates that away. Point loads must
stand at a quarter of a member, and line loads cover whole members.
"""

import numpy as np
import scipy.linalg
from collocation import DOFS, Bar

import jaxbeam as jb

X, W = np.polynomial.legendre.leggauss(4)
X, W = (X + 1) / 2, W / 2


def _shapes(h):
    """u, v, u', v' and v'' at the Gauss points, from the six local degrees of freedom."""
    rows = np.zeros((5, 6, len(X)))
    rows[0, [0, 3]], rows[2, [0, 3]] = [1 - X, X], [[-1 / h], [1 / h]]
    cubics = np.array([[1, 0, -3, 2], [0, h, -2 * h, h], [0, 0, 3, -2], [0, 0, -h, h]]).T
    for row, order in ((1, 0), (3, 1), (4, 2)):
        rows[row, [1, 2, 4, 5]] = (
            np.polynomial.polynomial.polyval(X, np.polynomial.polynomial.polyder(cubics, order)) / h**order
        )
    return rows


def _axes(angle):
    return np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])


def matrices(model, count):
    """Stiffness, mass, and the geometric stiffness of the constant loads and of the others."""
    at_node = {node: 3 * i + np.arange(3) for i, node in enumerate(model.nodes)}
    size = 3 * len(model.nodes) + len(model.members) * (3 * count - 1)
    spare = iter(range(3 * len(model.nodes), size))
    stiffness, mass, geometric = np.zeros((size, size)), np.zeros((size, size)), np.zeros((2, size, size))
    loads, elements = np.zeros((2, size)), []

    def apply(bar, load, force, couple, s, dofs):
        theta = bar.undeformed(s)[1]
        force, couple = bar.act(load, force, couple, s, theta, lambda _: 1.0)
        loads[1 - load.constant, dofs] += force.real, force.imag, couple
        height = (load.offset or (0.0,))[0] * (force * np.exp(-1j * theta)).imag
        geometric[1 - load.constant, dofs[2], dofs[2]] += height

    for name, member in model.members.items():
        bar, section, places = Bar(model, name), member.section, np.linspace(0, 1, count + 1)
        dofs = [
            at_node[member.start].copy(),
            *([next(spare) for _ in DOFS] for _ in range(count - 1)),
            at_node[member.end].copy(),
        ]
        for end in member.release:
            dofs[0 if end == "start" else -1][2] = next(spare)
        points = bar.undeformed(bar.length * places)[0]
        for i, chord in enumerate(np.diff(points)):
            h, own = abs(chord), np.concatenate(dofs[i : i + 2])
            u, v, strain, slope, bend = np.kron(np.eye(2), _axes(np.angle(chord))).T @ _shapes(h)

            def integral(a, h=h):
                return h * (a * W) @ a.T

            block = np.ix_(own, own)
            stiffness[block] += section.E * (section.A * integral(strain) + section.I * integral(bend))
            stiffness[block] += (member.foundation or 0.0) * integral(v)
            mass[block] += (section.density or 0.0) * section.A * (integral(u) + integral(v))
            elements.append((own, section.E * section.A * strain[:, 0], integral(slope)))
        for load in bar.points:
            apply(bar, load, complex(load.fx, load.fy), load.mz, load.at, dofs[round(load.at / bar.length * count)])
        for load, _, _ in bar.lines:
            for i, place in enumerate(places):
                share = bar.length / count / (1 if 0 < i < count else 2)
                qx, qy, mz = (
                    share * np.interp(place, (0, 1), np.broadcast_to(q, 2)) for q in (load.qx, load.qy, load.mz)
                )
                apply(bar, load, complex(qx, qy), mz, place * bar.length, dofs[i])
    for load in model.loads:
        if isinstance(load, jb.NodalLoad):
            loads[1 - load.constant, at_node[load.node]] += load.fx, load.fy, load.mz
    for node, value in model.masses.items():
        mass[at_node[node][:2], at_node[node][:2]] += value

    basis, free, settled = np.eye(size), np.ones(size, bool), np.zeros(size)
    for node, support in model.supports.items():
        own, axes = at_node[node], _axes(support.angle or 0.0)
        basis[np.ix_(own, own)] = axes.T
        stiffness[np.ix_(own, own)] += axes.T @ np.diag([support.springs.get(dof, 0.0) for dof in DOFS]) @ axes
        free[own] = [dof not in support.fixed(2) for dof in DOFS]
        settled[own] = axes.T @ [support.settle.get(dof, 0.0) for dof in DOFS]
    basis = basis[:, free & (np.diag(stiffness) > 0)]
    loads[1] -= stiffness @ settled
    moves = (basis @ np.linalg.solve(basis.T @ stiffness @ basis, basis.T @ loads.T)).T + np.outer([0, 1], settled)
    for own, axial, block in elements:
        for case in range(2):
            geometric[case][np.ix_(own, own)] += (axial @ moves[case, own]) * block
    return [basis.T @ matrix @ basis for matrix in (stiffness, mass, *geometric)]


def eigenvalues(model, modes):
    """Buckling factors, and natural frequencies."""

    def lowest(count):
        stiffness, mass, held, raised = matrices(model, count)
        pairs = (-raised, stiffness + held), (mass, stiffness + held + raised)
        return np.array([1 / scipy.linalg.eigvalsh(*pair)[: -modes - 1 : -1] for pair in pairs])

    coarse, middle, fine = map(lowest, (16, 32, 64))
    factors, squares = (coarse - 20 * middle + 64 * fine) / 45
    return factors, squares**0.5
