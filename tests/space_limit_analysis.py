"""Seeded random space frames, and the static theorems on them as linear programmes for HiGHS.

The unknowns are the force and the couple on each member's start, in global axes. Elastic forces come from the least
complementary energy. Sections are added until none of a thousand a member is above yield.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jaxbeam as jb

RADII = {
    None: ([0, 1e9], [1, 1]),
    "linear": ([0, 1], [1, 0]),
    "i_beam": ([0, 1 - 1 / 1.18, 1], [1, 1, 0]),
    "rectangle": (np.linspace(0, 1, 5), 1 - np.linspace(0, 1, 5) ** 2),
}


def building(seed, storeys=1, bays=(1, 1), *, lines=True, skew=0.3, braced=False):
    """Its loads are constant, or in the cases "live" and "wind". Without `skew` its members and loads are regular."""
    rng = np.random.default_rng(seed)

    def section():
        I, Iy, J, Mp, Mpy, Tp, Np = np.array([2e-4, 6e-5, 2e-5, 200, 90, 40, 1500]) * (1 + skew * rng.uniform(-2, 2, 7))
        return jb.Section(2e8, 0.01, I, G=8e7, Iy=Iy, J=J, Mp=Mp, Mpy=Mpy, Tp=Tp, Np=Np)

    grid = list(itertools.product(range(bays[0] + 1), range(bays[1] + 1), range(storeys + 1)))
    nodes = {str(at): tuple(np.multiply(at, (6, 5, 3.5)) + skew * rng.uniform(-1, 1, 3)) for at in grid}
    members, loads, share = {}, [], rng.uniform(0.3, 1.5)
    for at, axis in itertools.product(grid, range(3)):
        before = tuple(np.subtract(at, np.eye(3, dtype=int)[axis]).tolist())
        if not at[2] or before not in grid:
            continue
        z_axis = tuple(np.eye(3)[0 if axis == 1 else 1] + skew * rng.uniform(-1, 1, 3))
        members[name := f"{'xyz'[axis]}{at}"] = jb.Member(str(before), str(at), section(), z_axis=z_axis)
        q = 1 + skew * rng.uniform(-2, 2, 5)
        if axis == 2:
            loads.append(jb.NodalLoad(str(at), fx=share * 6 * q[0] / storeys, fy=3 * q[1] / storeys, case="wind"))
        elif lines:
            loads.append(jb.LineLoad(name, qz=-8 * q[0], constant=True))
            loads.append(jb.LineLoad(name, qz=(-6 * q[1], -6 * q[2]), qy=skew * 3 * q[3], case="live"))
        else:
            loads.append(jb.PointLoad(name, 2.5 * q[0] ** 0.5, fz=-20 * q[1], mx=skew * 5 * q[2], case="live"))
            loads.append(jb.NodalLoad(str(at), fz=-30 * q[3], constant=True))
    for k in range(storeys * braced):
        rod = jb.Section(2e8, 4e-4, Np=rng.uniform(30, 90))
        members[f"brace {k}"] = jb.Member(str((0, 0, k)), str((1, 0, k + 1)), rod, kind="bar")
    supports = {str(at): "fixed" if rng.uniform() > skew else "pinned" for at in grid if not at[2]}
    return jb.Model(nodes, members, supports, loads)


def skew_matrix(vector):
    return np.cross(np.eye(3), vector[..., None, :])


class Statics:
    def __init__(self, model):
        self.model, self.names = model, list(model.members)
        self.groups = list(dict.fromkeys((load.case, load.constant) for load in model.loads))
        rows = {node: slice(6 * i, 6 * i + 6) for i, node in enumerate(model.nodes)}
        matrix = np.zeros((6 * len(rows), 6 * len(self.names) + len(self.groups)))
        hinged, first = [], 6 * len(self.names)
        for i, (name, member) in enumerate(model.members.items()):
            columns = np.r_[6 * i : 6 * i + 6, first : matrix.shape[1]]
            matrix[rows[member.start], 6 * i : 6 * i + 6] += np.eye(6)
            matrix[rows[member.end], columns] -= self.carried(name, np.array([self.axes(name)[0]]))[0]
            if member.kind == "bar":
                for row in self.resultants(name, np.array([0, self.axes(name)[0]]))[:, 1:].reshape(6, -1)[:5]:
                    hinged.append(np.zeros(matrix.shape[1]))
                    hinged[-1][columns] = row
        for load in (load for load in model.loads if hasattr(load, "node")):
            matrix[rows[load.node], first + self.groups.index((load.case, load.constant))] -= sizes(load)
        free = np.ones(len(matrix), bool)
        for node, support in model.supports.items():
            free[rows[node]] = np.arange(6) >= (6 if "fixed" in support.fix else 3)
        self.balance, self.loading = np.split(np.vstack([matrix[free], *hinged]), [first], axis=1)

    def axes(self, name):
        member = self.model.members[name]
        x = np.subtract(self.model.nodes[member.end], self.model.nodes[member.start])
        y = np.cross((0.3, 0.5, 0.7) if member.z_axis is None else member.z_axis, x)
        return np.linalg.norm(x), np.array([a / np.linalg.norm(a) for a in (x, y, np.cross(x, y))])

    def carried(self, name, s):
        """The force and the couple at each section, from those on the start and from each group of loads."""
        length, (x, _, _) = self.axes(name)
        matrix = np.tile(np.eye(6, 6 + len(self.groups)), (len(s), 1, 1))
        matrix[:, 3:, :3] = -skew_matrix(s[:, None] * x)
        for load in (load for load in self.model.loads if getattr(load, "member", None) == name):
            t = s[:, None]
            if isinstance(load, jb.PointLoad):
                force, couple = np.split(sizes(load) * (t > load.at), 2, axis=1)
                lever = force * (t - load.at)
            else:
                a, b = np.transpose([np.broadcast_to(getattr(load, f"q{axis}") or 0.0, 2) for axis in "xyz"])
                slope, couple = (b - a) / length, 0.0
                force, lever = a * t + slope * t**2 / 2, a * t**2 / 2 + slope * t**3 / 6
            column = 6 + self.groups.index((load.case, load.constant))
            matrix[:, :, column] += np.hstack([force, couple - np.cross(x, lever)])
        return matrix

    def resultants(self, name, s):
        """N, M, My and T, all with the opposite sign."""
        (x, y, z), zero = self.axes(name)[1], np.zeros(3)
        return np.array([np.r_[x, zero], np.r_[zero, z], np.r_[zero, y], np.r_[zero, x]]) @ self.carried(name, s)

    def stations(self, name, count):
        points = [load.at for load in self.model.loads if getattr(load, "member", None) == name and hasattr(load, "at")]
        return np.sort(np.r_[np.linspace(0, self.axes(name)[0], count), points, np.add(points, 1e-11)])

    def elastic(self):
        """The unknowns under each group of loads."""
        size, (points, weights) = self.balance.shape[1], np.polynomial.legendre.leggauss(4)
        energy = np.zeros((size, size + len(self.groups)))
        for i, (name, member) in enumerate(self.model.members.items()):
            of, edges = member.section, self.stations(name, 2)
            rigidity = [of.E * of.A, *([1, 1, 1] if member.kind == "bar" else [of.E * of.I, of.E * of.Iy, of.G * of.J])]
            rows = self.resultants(name, (edges[:-1, None] + np.outer(np.diff(edges), points + 1) / 2).ravel())
            block = np.einsum(
                "s,sri,srj,r->ij", np.outer(np.diff(edges), weights / 2).ravel(), rows, rows, 1e4 / np.array(rigidity)
            )
            energy[6 * i : 6 * i + 6, np.r_[6 * i : 6 * i + 6, size : energy.shape[1]]] = block[:6]
        matrix = np.block([[energy[:, :size], self.balance.T], [self.balance, np.zeros((len(self.balance),) * 2)]])
        return np.linalg.solve(matrix, -np.vstack([energy[:, size:], self.loading]))[:size]


def sizes(load):
    return np.array([getattr(load, kind + axis) or 0.0 for kind in "fm" for axis in "xyz"], float)


def yield_planes(member, interaction):
    """For N, M, My and T."""
    of = member.section
    if member.kind == "bar":
        return np.array([[1, 0, 0, 0], [-1, 0, 0, 0]]) / of.Np
    (n, radius), planes = RADII[interaction], []
    for k, angle in itertools.product(range(len(n) - 1), np.radians([22.5, 67.5])):
        slope = (radius[k] - radius[k + 1]) / (n[k + 1] - n[k])
        b, t = np.array([np.cos(angle), np.sin(angle)]) / np.cos(np.pi / 8)
        plane = np.array([slope / (of.Np or 1), b / of.Mp, b / of.Mpy, t / of.Tp]) / (radius[k] + slope * n[k])
        planes += [plane * signs for signs in itertools.product((1, -1), repeat=4)]
    return np.unique(planes, axis=0)


def limit_factor(model, interaction=None, ranges=None):
    """With `ranges`, by case, it is Melan's factor. Without, no elastic property has a bearing on it."""
    statics, rows, limits = Statics(model), [], []
    size, is_constant = statics.balance.shape[1], np.array([constant for _, constant in statics.groups])
    low, high = np.transpose([(ranges or {}).get(case, (1, 1)) for case, _ in statics.groups])
    base = np.linalg.lstsq(statics.balance, -statics.loading)[0] if ranges is None else statics.elastic()

    def constraints(i, name, s):
        each = yield_planes(model.members[name], interaction) @ statics.resultants(name, s)
        loads = each[..., 6:] + each[..., :6] @ base[6 * i : 6 * i + 6]
        worst = np.maximum(low * loads, high * loads)
        return np.dstack([worst @ ~is_constant, each[..., :6]]), 1 - worst @ is_constant

    def add(i, matrix, limit):
        rows.append(sparse.lil_matrix((len(limit), 1 + size)))
        rows[-1][:, np.r_[0, 6 * i + 1 : 6 * i + 7]] = matrix
        limits.append(limit)

    for i, name in enumerate(statics.names):
        matrix, limit = constraints(i, name, statics.stations(name, 3))
        add(i, matrix.reshape(-1, 7), limit.ravel())
    balance = sparse.csr_matrix(np.pad(statics.balance, ((0, 0), (1, 0))))
    while True:
        options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        programme = sparse.vstack(rows), np.concatenate(limits), balance, np.zeros(balance.shape[0]), (None, None)
        point, count = linprog(-np.eye(1, 1 + size)[0], *programme, options=options).x, len(rows)
        for i, name in enumerate(statics.names):
            matrix, limit = constraints(i, name, statics.stations(name, 1001))
            excess = matrix @ point[np.r_[0, 6 * i + 1 : 6 * i + 7]] - limit
            planes = np.flatnonzero(excess.max(0) > 1e-7)
            if len(planes):
                add(i, *(a[excess.argmax(0)[planes], planes] for a in (matrix, limit)))
        if len(rows) == count:
            return point[0]
