"""Seeded random frames under gravity and a growing side load, and their pushover in OpenSeesPy.

OpenSeesPy has corotational elastic elements, and a stiff elastic-plastic spring wherever a hinge may form: at the ends
of members, and under point loads.
"""

import itertools

import numpy as np

import jaxbeam as jb

E, YIELD = 2e8, 275e3


def numbers(seed, storeys=1, bays=1):
    return np.random.default_rng(seed).uniform(size=16 * (storeys + 1) * (bays + 1))


def frame(numbers, storeys=1, bays=1, feet="fixed", stiffer=1.0):
    """From numbers between 0 and 1. Also the goal, a sway of a tenth of the height."""
    numbers = iter(numbers)

    def within(low, high):
        return low + (high - low) * next(numbers)

    def section(larger):
        I = larger * within(6e-5, 3e-4)
        return jb.Section(stiffer * E, larger * within(4e-3, 1.2e-2), I, Mp=within(5, 10) * YIELD * I)

    xs = list(itertools.accumulate((within(4, 9) for _ in range(bays)), initial=0.0))
    ys = list(itertools.accumulate((within(3, 5) for _ in range(storeys)), initial=0.0))
    nodes = {f"n{i}_{j}": (x, y) for i, y in enumerate(ys) for j, x in enumerate(xs)}
    members, loads = {}, []
    for i, j in itertools.product(range(1, storeys + 1), range(bays + 1)):
        members[f"c{i}_{j}"] = jb.Member(f"n{i - 1}_{j}", f"n{i}_{j}", section(1 + (storeys - i) / 2))
        loads.append(jb.NodalLoad(f"n{i}_{j}", fx=10 * i / storeys * (j == 0)))
        loads.append(jb.NodalLoad(f"n{i}_{j}", fy=-within(20, 300) / storeys, constant=True))
        if j:
            members[f"b{i}_{j}"] = jb.Member(f"n{i}_{j - 1}", f"n{i}_{j}", beam := section(1))
            span = xs[j] - xs[j - 1]
            force = within(1, 4) * beam.Mp / span
            loads.append(jb.PointLoad(f"b{i}_{j}", within(0.3, 0.7) * span, fy=-force, constant=True))
    model = jb.Model(nodes, members, {f"n0_{j}": feet for j in range(bays + 1)}, loads)
    return model, {"node": f"n{storeys}_0", "dof": "ux", "value": ys[-1] / 10}


def build(ops, model, elements, stiffness):
    """Returns the tags of the nodes, and the loads by whether they are constant."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("Corotational", 1)
    tags, loads = itertools.count(1), {True: [], False: []}

    def node(point):
        ops.node(tag := next(tags), point.real, point.imag)
        return tag

    def hinge(joint, point, Mp, rotational):
        ops.equalDOF(joint, end := node(point), 1, 2)
        ops.uniaxialMaterial("Steel01", material := next(tags), Mp, rotational, 1e-13)
        ops.element("zeroLength", next(tags), joint, end, "-mat", material, "-dir", 3)
        return end

    points = {name: complex(*point) for name, point in model.nodes.items()}
    joints = {name: node(point) for name, point in points.items()}
    meeting = {name: [m for m in model.members.values() if name in (m.start, m.end)] for name in points}
    for name, support in model.supports.items():
        ops.fix(joints[name], 1, 1, int("fixed" in support.fix))
    for name, member in model.members.items():
        section, start, end = member.section, points[member.start], points[member.end]
        spring = float(section.Mp), float(stiffness * section.E * section.I / abs(end - start))

        def attached(joint, member=member, spring=spring):
            """Of two members that meet alone, the weaker has the hinge."""
            is_stronger = len(meeting[joint]) == 2 and member.section.Mp > min(m.section.Mp for m in meeting[joint])
            is_pinned = joint in model.supports and "pinned" in model.supports[joint].fix
            return joints[joint] if is_stronger or is_pinned else hinge(joints[joint], points[joint], *spring)

        stops = [(start, None, attached(member.start)), (end, attached(member.end), None)]
        for load in (load for load in model.loads if getattr(load, "member", None) == name):
            point = start + (end - start) * load.at / abs(end - start)
            stops.insert(-1, (point, under := node(point), hinge(under, point, *spring)))
            loads[load.constant].append((under, 0.0, float(load.fy)))
        count = max(1, elements // (len(stops) - 1))
        for (a, _, first), (b, last, _) in itertools.pairwise(stops):
            for pair in itertools.pairwise([first, *map(node, np.linspace(a, b, count + 1)[1:-1].tolist()), last]):
                ops.element("elasticBeamColumn", next(tags), *pair, *map(float, (section.A, section.E, section.I)), 1)
    for load in (load for load in model.loads if hasattr(load, "node")):
        loads[load.constant].append((joints[load.node], float(load.fx or 0), float(load.fy or 0)))
    return joints, loads


def in_opensees(model, until, elements, steps, tolerance=1e-9, stiffness=1e4):
    """The sways and the load factors. A step that fails is halved; the curve stops short if that does not help."""
    import openseespy.opensees as ops

    joints, loads = build(ops, model, elements, stiffness)
    pushed = joints[until["node"]]
    ops.timeSeries("Linear", 1)
    ops.system("BandGeneral")
    ops.numberer("RCM")
    ops.constraints("Plain")
    ops.test("NormDispIncr", tolerance, 12)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1.0)
    ops.analysis("Static")

    def advance(control, size, halvings=14):
        ops.integrator(*control, size)
        if ops.analyze(1) == 0:
            curve.append((ops.nodeDisp(pushed, 1), ops.getLoadFactor(pattern)))
            return True
        return halvings > 0 and all(advance(control, size / 2, halvings - 1) for _ in range(2))

    for pattern, constant in enumerate((True, False), 1):
        ops.pattern("Plain", pattern, 1)
        for tag, fx, fy in loads[constant]:
            ops.load(tag, fx, fy, 0.0)
        curve = [(ops.nodeDisp(pushed, 1), 0.0)]
        if constant:
            if not advance(("LoadControl",), 1.0):
                return np.full((2, 1), np.nan)
            ops.loadConst("-time", 0.0)
    size = (until["value"] - curve[0][0]) / steps
    all(advance(("DisplacementControl", pushed, 1), size) for _ in range(steps))
    return np.transpose(curve)
