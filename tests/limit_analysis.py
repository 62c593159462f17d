"""Plastic analysis by other methods than jaxbeam's, in NumPy and SciPy, and random frames to try them on."""

import itertools

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import linprog, nnls

import jaxbeam as jb

DOFS = ("ux", "uy", "rz")


class Statics:
    """Unknowns: the force and moment on each member's start, then the reactions. Loads: the held, then the scaled."""

    def __init__(self, model):
        self.model, self.names = model, list(model.members)
        nodes = {name: 3 * i for i, name in enumerate(model.nodes)}
        self.holds = [
            (node, dof, support)
            for node, support in model.supports.items()
            for dof in DOFS
            if dof in support.fixed(2) or support.springs.get(dof, 0) > 0
        ]
        self.size = 3 * len(self.names) + len(self.holds)
        rows, hinges = np.zeros((3 * len(nodes), self.size + 2)), []
        for i, (name, member) in enumerate(model.members.items()):
            a, b, length = nodes[member.start], nodes[member.end], self.length(name)
            rows[a : a + 3, 3 * i : 3 * i + 3] += np.eye(3)
            rows[b : b + 3] -= self.section(name, length, beyond=True)
            hinges += [self.section(name, length * (end == "end"), end == "end")[2] for end in member.release]
        for j, (node, dof, support) in enumerate(self.holds):
            c, s = np.cos(support.angle or 0), np.sin(support.angle or 0)
            direction = {"ux": (c, s, 0), "uy": (-s, c, 0), "rz": (0, 0, 1)}[dof]
            rows[nodes[node] : nodes[node] + 3, 3 * len(self.names) + j] += direction
        for load in model.loads:
            if isinstance(load, jb.NodalLoad):
                rows[nodes[load.node] : nodes[load.node] + 3, -1 - load.constant] += load.fx, load.fy, load.mz
        self.balance = np.vstack([rows, *hinges])

    def chord(self, name):
        member = self.model.members[name]
        return np.subtract(self.model.nodes[member.end], self.model.nodes[member.start])

    def length(self, name):
        return float(np.hypot(*self.chord(name)))

    def loads_on(self, name):
        return [load for load in self.model.loads if getattr(load, "member", None) == name]

    def pieces(self, name):
        marks = {getattr(load, key, None) for load in self.loads_on(name) for key in ("at", "start", "end")}
        return list(itertools.pairwise(sorted(marks - {None} | {0.0, self.length(name)})))

    def section(self, name, s, beyond=False):
        """The rows that give (fx, fy, M) at a section."""
        i, (c, n) = 3 * self.names.index(name), self.chord(name) / self.length(name)
        rows = np.zeros((3, self.size + 2))

        def passed(fx, fy, mz, at):
            return np.array([fx, fy, mz - (s - at) * (c * fy - n * fx)])

        rows[:, i : i + 3] = np.transpose([passed(*unit, 0.0) for unit in np.eye(3)])
        for load in self.loads_on(name):
            turn = np.array([[c, -n], [n, c]]) if load.local else np.eye(2)
            if isinstance(load, jb.PointLoad):
                if load.at < s or (beyond and load.at == s):
                    rows[:, -1 - load.constant] -= passed(*turn @ (load.fx, load.fy), load.mz, load.at)
                continue
            a, b = load.start or 0.0, self.length(name) if load.end is None else load.end
            for point in (0.5 - 12**-0.5, 0.5 + 12**-0.5) if s > a else ():
                at = a + point * (min(s, b) - a)
                qx, qy, mz = (np.interp(at, (a, b), np.broadcast_to(q, 2)) for q in (load.qx, load.qy, load.mz))
                rows[:, -1 - load.constant] -= (min(s, b) - a) / 2 * passed(*turn @ (qx, qy), mz, at)
        return rows

    def used(self, name, s, beyond=False):
        return self.section(name, s, beyond)[2] / self.model.members[name].section.Mp


def collapse_factor(model):
    """The static theorem as a linear programme, to which the peaks of each solution are added until none exceeds Mp."""
    statics, shares = Statics(model), np.linspace(0, 1, 4)
    pieces = [
        np.linalg.solve(
            np.vander(shares, increasing=True), [statics.used(name, s, s == a) for s in np.linspace(a, b, 4)]
        )
        for name in statics.names
        for a, b in statics.pieces(name)
    ]
    rows = [share ** np.arange(4) @ piece for piece in pieces for share in np.linspace(0, 1, 5)]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    factors = []
    for _ in range(200):
        found = linprog(
            -np.eye(statics.size + 2)[-1],
            A_ub=1e3 * np.vstack([rows, np.negative(rows)]),
            b_ub=np.full(2 * len(rows), 1e3),
            A_eq=statics.balance,
            b_eq=np.zeros(len(statics.balance)),
            bounds=[(None, None)] * statics.size + [(1, 1), (0, None)],
            options=tight,
        )
        if found.status:
            return {2: -np.inf, 3: np.inf}[found.status]
        count = len(rows)
        factors.append(found.x[-1])
        for piece in pieces:
            moment = Polynomial(piece @ found.x).trim(1e-11)
            tops = [x.real for x in moment.deriv().roots() if not x.imag and 0 < x.real < 1]
            rows += [top ** np.arange(4) @ piece for top in tops if abs(moment(top)) > 1 + 1e-10]
        # Outside the mechanism the moments are not unique, and may wander for ever.
        if len(rows) == count or (len(factors) > 15 and factors[-15] < factors[-1] * (1 + 1e-11)):
            return factors[-1]
    raise AssertionError("the linear programme has not settled")


class Incremental:
    """Small load steps with many fixed sections, each step a projection of the elastic trial state onto |M| <= Mp."""

    def __init__(self, model, sections=400):
        self.statics = statics = Statics(model)
        self.energy, self.spots = np.zeros((statics.size + 2,) * 2), []
        for name, member in model.members.items():
            for a, b in statics.pieces(name):
                self.spots += [
                    (name, s, s == a) for s in np.linspace(a, b, 2 + int(sections * (b - a) / statics.length(name)))
                ]
                for x, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
                    rows, section = statics.section(name, (a + b + x * (b - a)) / 2), member.section
                    axial = statics.chord(name) @ rows[:2] / statics.length(name)
                    squares = np.outer(axial, axial) / section.A + np.outer(rows[2], rows[2]) / section.I
                    self.energy += weight * (b - a) / 2 * squares / section.E
        for j, (_, dof, support) in enumerate(statics.holds, 3 * len(statics.names)):
            self.energy[j, j] += 1 / support.springs.get(dof, np.inf)
            self.energy[j, -1] -= support.settle.get(dof, 0.0)
        _, values, right = np.linalg.svd(statics.balance[:, :-2])
        free = right[np.sum(values > 1e-10) :].T
        self.free = free @ np.linalg.inv(np.linalg.cholesky(free.T @ self.energy[:-2, :-2] @ free)).T
        some = np.vstack([-np.linalg.pinv(statics.balance[:, :-2]) @ statics.balance[:, -2:], np.eye(2)])
        some[:-2] -= self.free @ (self.free.T @ self.energy[:-2] @ some)
        self.elastic, self.rows = some, np.array([statics.used(*spot) for spot in self.spots])
        self.residual, self.rotations = np.zeros(free.shape[1]), np.zeros(len(self.spots))
        self.weights = np.zeros(2)

    def go(self, held, factor, steps):
        normals = self.rows[:, :-2] @ self.free
        capacity = np.array([self.statics.model.members[name].section.Mp for name, *_ in self.spots])
        for weights in np.linspace(self.weights, (held, factor), steps + 1)[1:]:
            self.weights = weights
            trial = self.used()
            near = np.flatnonzero(abs(trial) > 0.9)
            if abs(trial).max() > 1:
                # The least distance problem, as Lawson and Hanson solve it.
                sign, scale = np.sign(trial[near]), abs(normals).max()
                matrix = np.vstack([-(sign[:, None] * normals[near]).T / scale, abs(trial[near]) - 1])
                found = nnls(matrix, np.eye(len(matrix))[-1])[0]
                multipliers = sign * found / (1 - matrix[-1] @ found) / scale**2
                self.residual -= multipliers @ normals[near]
                self.rotations[near] += multipliers / capacity[near]

    def forces(self):
        return self.elastic @ self.weights + np.append(self.free @ self.residual, (0, 0))

    def used(self):
        return self.rows @ self.forces()


def random_frame(shape, numbers, bays, storeys):
    """`shape` seeds all that is static; `numbers` gives the next number from 0 to 1, which may be traced."""
    choose = np.random.default_rng(shape).random

    def between(low, high):
        return low + (high - low) * next(numbers)

    xs = list(itertools.accumulate([between(4, 8) for _ in range(bays)], initial=0.0))
    ys = list(itertools.accumulate([between(3, 4) for _ in range(storeys)], initial=0.0))
    nodes = {f"{i}.{j}": (x, y) for i, x in enumerate(xs) for j, y in enumerate(ys)}
    members, loads, gabled, holds = {}, [], choose() < 0.4, choose() < 0.4

    def join(a, b, **options):
        section = jb.Section(E=2e8, A=between(0.005, 0.02), I=between(1e-4, 4e-4), Mp=between(60, 250))
        members[f"{a}-{b}"] = jb.Member(*((a, b) if choose() < 0.5 else (b, a)), section, **options)
        return f"{a}-{b}"

    def gravity(member):
        constant, kind = bool(holds and choose() < 0.7), choose()
        size = 0.5 if constant else 1.0
        if kind < 0.7:
            loads.append(jb.LineLoad(member, qy=-size * between(2, 20), constant=constant))
        if 0.5 < kind < 0.85:
            stretch = {"start": between(0, 0.9), "end": between(1.1, 2)}
            loads.append(
                jb.LineLoad(member, qy=(-between(-10, 40) * size, -between(0, 40) * size), **stretch, constant=constant)
            )
        if kind > 0.75:
            loads.append(jb.PointLoad(member, between(0.3, 2), fy=-between(5, 60), mz=between(-20, 20) * (kind > 0.9)))

    for i, j in itertools.product(range(bays + 1), range(storeys)):
        column = join(f"{i}.{j}", f"{i}.{j + 1}")
        if choose() < 0.4:
            loads.append(jb.LineLoad(column, qx=(between(0, 25), between(0, 25))))
        if i == 0:
            loads.append(jb.NodalLoad(f"0.{j + 1}", fx=between(0, 15)))
        elif gabled and j == storeys - 1:
            nodes[f"top{i}"] = (xs[i - 1] + xs[i]) / 2, ys[-1] + between(0.5, 2)
            gravity(join(f"{i - 1}.{storeys}", f"top{i}"))
            gravity(join(f"top{i}", f"{i}.{storeys}"))
        else:
            gravity(join(f"{i - 1}.{j + 1}", f"{i}.{j + 1}", release="start" if choose() < 0.1 else ()))
    kinds = [
        jb.Support("fixed"),
        jb.Support("fixed", settle={"uy": between(-0.01, 0.01)}),
        jb.Support("pinned"),
        jb.Support("ux", springs={"uy": between(1e3, 1e5), "rz": between(1e3, 1e5)}, angle=between(-0.5, 0.5)),
    ]
    return jb.Model(nodes, members, {f"{i}.0": kinds[int(4 * choose())] for i in range(bays + 1)}, loads)


def random_beam(shape, numbers, spans):
    choose = np.random.default_rng(shape).random

    def between(low, high):
        return low + (high - low) * next(numbers)

    xs = list(itertools.accumulate([between(4, 10) for _ in range(spans)], initial=0.0))
    members, loads = {}, []
    for i in range(spans):
        section = jb.Section(E=2e8, A=0.01, I=between(1e-4, 1e-3), Mp=between(50, 300))
        members[f"m{i}"] = jb.Member(*map(str, (i, i + 1) if choose() < 0.5 else (i + 1, i)), section)
        loads += [
            jb.LineLoad(f"m{i}", qy=(between(-20, 5), between(-20, 5))),
            jb.LineLoad(
                f"m{i}", qy=(0.0, between(-40, 10)), start=between(0, 2), end=between(2, 4), constant=bool(i % 2)
            ),
            jb.PointLoad(f"m{i}", between(0, 4), fy=between(-40, 20)),
        ]
    supports = {
        str(i): "roller" if choose() < 0.7 else jb.Support(springs={"uy": between(1e2, 1e4)})
        for i in range(1, spans + 1)
    }
    return jb.Model({str(i): (x, 0.0) for i, x in enumerate(xs)}, members, supports | {"0": "fixed"}, loads)


def leaning_frame(numbers, bays, storeys, lean):
    """Under its own weight, with its nodes up to `lean` out of place. `numbers` are as for `random_frame`.

    A column that leans is bent a little by its weight, so a hinge can travel along it.
    """

    def between(low, high):
        return low + (high - low) * next(numbers)

    bay, storey, strength = between(5, 14), between(3, 4.5), 10 ** between(2, 3.5)
    nodes = {
        f"{i}.{j}": (i * bay + lean * between(-1, 1), j * storey + lean * between(-1, 1))
        for i, j in itertools.product(range(bays + 1), range(storeys + 1))
    }
    members, loads = {}, []

    def join(a, b):
        Mp = strength * 10 ** between(-0.6, 0.7)
        section = jb.Section(2.1e8, 1.4e-4 * Mp ** (2 / 3), 8e-8 * between(0.6, 1.6) * Mp ** (4 / 3), Mp=Mp)
        members[f"{a}-{b}"] = jb.Member(a, b, section)
        loads.append(jb.LineLoad(f"{a}-{b}", qy=-77 * section.A, constant=True))
        return f"{a}-{b}", Mp

    for i, j in itertools.product(range(bays + 1), range(1, storeys + 1)):
        join(f"{i}.{j - 1}", f"{i}.{j}")
        if i == 0:
            loads.append(jb.NodalLoad(f"0.{j}", fx=between(0, 4) * strength))
            continue
        beam, Mp = join(f"{i - 1}.{j}", f"{i}.{j}")
        loads += [
            jb.LineLoad(beam, qy=-between(0, 3) * Mp / bay**2, constant=True),
            jb.LineLoad(beam, qy=-between(0, 10) * Mp / bay**2),
            jb.PointLoad(beam, between(0.2, 0.8) * (bay - 2 * lean), fy=-between(0, 4) * Mp / bay),
        ]
    return jb.Model(nodes, members, {f"{i}.0": ("fixed", "pinned")[i % 2] for i in range(bays + 1)}, loads)
