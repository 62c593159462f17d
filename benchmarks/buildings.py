"""A regular steel frame, in a plane or in space, for jaxbeam and for its peers."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxbeam as jb

E, G, DENSITY, FLOOR, WIND = 2.1e8, 8.1e7, 7.85, -20.0, 10.0
A, I, IY, J, CW = 8e-3, 1e-4, 7e-5, 1.3e-4, 2e-6
SPACINGS = 6.0, 3.5, 5.0  # along x, y and z


class Building(NamedTuple):
    """It stands along y on fixed feet. The beams carry a floor load, and the wind blows along x on a top corner."""

    points: dict[str, tuple[float, ...]]
    bars: list[tuple[str, str, int]]  # with the axis that each lies along
    top: str

    @staticmethod
    def of(*counts: int) -> "Building":
        """The bays along x, the storeys and, in space, the bays along z."""
        places = sorted(itertools.product(*(range(count + 1) for count in counts)), key=lambda place: place[1])
        points = {str(place): tuple(i * step for i, step in zip(place, SPACINGS, strict=False)) for place in places}
        steps = [
            (a, tuple(np.add(a, np.eye(len(counts), dtype=int)[axis]).tolist()), axis)
            for a in places
            for axis in range(len(counts))
        ]
        bars = [(str(a), str(b), axis) for a, b, axis in steps if str(b) in points and b[1]]
        return Building(points, bars, str((0, counts[1], 0)[: len(counts)]))

    @property
    def is_space(self) -> bool:
        return len(self.points[self.top]) == 3

    @property
    def feet(self) -> list[str]:
        return [name for name, point in self.points.items() if not point[1]]

    def model(self, scale: Any = 1.0, features: tuple[str, ...] = (), *, loaded: bool = True) -> jb.Model:
        """`scale` multiplies I, of all members or of each. `features` are "warping", "releases" and "point loads"."""
        more = {"G": G, "Iy": IY, "J": J, "Cw": CW if "warping" in features else None} if self.is_space else {}
        sections = [
            jb.Section(E, A, I * each, density=DENSITY, **more) for each in (scale if np.ndim(scale) else [scale])
        ]
        hinges = {2: {"release": ("start", "end")}} if "releases" in features else {}
        members = {
            str(i): jb.Member(a, b, sections[i % len(sections)], **hinges.get(axis, {}))
            for i, (a, b, axis) in enumerate(self.bars)
        }
        beams = [str(i) for i, bar in enumerate(self.bars) if bar[2] != 1]
        loads = [jb.NodalLoad(self.top, fx=WIND), *(jb.LineLoad(name, qy=FLOOR) for name in beams)]
        loads += [jb.PointLoad(name, 2.0, fy=FLOOR) for name in beams if "point loads" in features]
        return jb.Model(self.points, members, dict.fromkeys(self.feet, "fixed"), loads if loaded else [])

    def answer(self, analysis: str, scale: Any = 1.0, features: tuple[str, ...] = ()) -> Any:
        """The sway of the top, the third frequency, or the first critical factor."""
        model = self.model(scale, features, loaded=analysis != "vibration")
        if analysis == "vibration":
            return jb.vibration(model, modes=3).omega[2]
        if analysis == "buckling":
            return jb.buckling(model).factors[0]
        return getattr(jb, analysis)(model).displacement(self.top).ux

    def in_opensees(self, analysis: str, elements: int, system: str) -> Callable[[], float]:
        """With so many elements a member. The commands are made ready beforehand."""
        import openseespy.opensees as ops

        space, tags = self.is_space, {name: tag for tag, name in enumerate(self.points, 1)}
        fresh, theory = itertools.count(len(tags) + 1), "PDelta" if analysis == "second_order" else "Linear"
        script: list[tuple] = [(ops.wipe,), (ops.model, "basic", "-ndm", 2 + space)]
        script += [(ops.timeSeries, "Linear", 1), (ops.pattern, "Plain", 1, 1)]
        script += [(ops.geomTransf, theory, 1 + axis, *np.eye(3)[2 * (axis < 2)].tolist() * space) for axis in range(3)]
        script += [(ops.node, tags[name], *point) for name, point in self.points.items()]
        script += [(ops.fix, tags[name], *[1] * (3 + 3 * space)) for name in self.feet]
        section = (A, E, G, J, IY, I) if space else (A, E, I)
        mass = ("-mass", DENSITY * A, "-cMass") if analysis == "vibration" else ()
        for a, b, axis in self.bars:
            inner = {next(fresh): at for at in np.linspace(self.points[a], self.points[b], elements + 1)[1:-1].tolist()}
            parts = {next(fresh): pair for pair in itertools.pairwise([tags[a], *inner, tags[b]])}
            script += [(ops.node, tag, *at) for tag, at in inner.items()]
            script += [
                (ops.element, "elasticBeamColumn", tag, *pair, *section, 1 + axis, *mass) for tag, pair in parts.items()
            ]
            if axis != 1:  # local y of a beam along z points down
                script.append(
                    (ops.eleLoad, "-ele", *parts, "-type", "-beamUniform", FLOOR * (1 - axis), *[0.0] * space)
                )
        script += [(ops.load, tags[self.top], WIND, *[0.0] * (2 + 3 * space)), (ops.system, system)]
        script += [(ops.numberer, "RCM"), (ops.constraints, "Plain"), (ops.test, "NormDispIncr", 1e-6, 20)]
        script += [(ops.algorithm, "Newton" if theory == "PDelta" else "Linear"), (ops.integrator, "LoadControl", 1.0)]

        def run() -> float:
            for command, *arguments in [*script, (ops.analysis, "Static")]:
                command(*arguments)
            if analysis == "vibration":
                return ops.eigen(3)[2] ** 0.5
            ops.analyze(1)
            return ops.nodeDisp(tags[self.top], 1)

        return run

    def in_pynite(self, analysis: str) -> float:
        """With one element a member, for `linear` or `second_order`. A plane frame is held in its plane."""
        from Pynite import FEModel3D

        frame = FEModel3D()
        frame.add_material("steel", E, G, 0.3, DENSITY)
        frame.add_section("section", A, IY, I, J)
        for name, point in self.points.items():
            frame.add_node(name, *(*point, 0.0)[:3])
            held = not point[1]
            frame.def_support(name, held, held, *[held or not self.is_space] * 3, held)
        for i, (a, b, axis) in enumerate(self.bars):
            frame.add_member(str(i), a, b, "steel", "section")
            if axis != 1:
                frame.add_member_dist_load(str(i), "FY", FLOOR, FLOOR)
        frame.add_node_load(self.top, "FX", WIND)
        (frame.analyze_linear if analysis == "linear" else frame.analyze_PDelta)(check_stability=False)
        return frame.nodes[self.top].DX["Combo 1"]
