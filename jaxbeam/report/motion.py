"""How a frame moves, as a picture needs it: how far to magnify it, where its twist matters, and a mode in words."""

import numpy as np

from jaxbeam.report.wireframe import Samples, Values, Wireframe, vector

HEIGHT = 0.08  # of a magnified displacement, over the size of the frame
_MOST_TWIST = 0.7  # radians, as drawn
_TWIST_MATTERS = 0.15  # the movement of a flange by twist, over the frame's greatest displacement
_ONLY_TWIST = 0.1  # the other way round


class Motion:
    def __init__(self, wire: Wireframe, samples: Samples, values: Values) -> None:
        self.wire, self.samples, self.moves = wire, samples, vector(values, "u")
        self.twist = (vector(values, "r") * wire.axes(*samples)[:, 0]).sum(axis=1)
        self.largest, self.twisting = float(abs(self.moves).max()), np.zeros(len(wire.lengths), bool)
        self._by_twist = 0.0  # the greatest movement of a flange
        if wire.is_space:
            of = wire.frame.members
            reach = (1.5 * np.sqrt((of["I"] + of["Iy"]) / of["A"]) * wire.frame.layout.twists)[wire.shown]
            flanges = reach * np.array([np.ptp(twists) for twists in samples.split(self.twist)])
            self._by_twist = float(flanges.max())
            self.twisting[wire.shown] = flanges > _TWIST_MATTERS * max(self.largest, self._by_twist)

    def magnification(self, *, is_real: bool) -> float:
        """Until the displacement is plain to see. A real one that is so already is drawn to scale."""
        wire = self.wire
        seen = max(self.largest, _ONLY_TWIST * self._by_twist) / min(HEIGHT * wire.size, 0.35 * wire.longest)
        if not seen or (is_real and seen > 0.25):
            return 1.0
        return float(f"{1 / seen:.1g}") if is_real else 1 / seen

    @property
    def twist_magnification(self) -> float:
        """Twist has one of its own, as that of the displacements might turn a section right round."""
        twist = abs(self.twist * self.twisting[self.samples.member]).max()
        return float(f"{_MOST_TWIST / twist:.1g}") if twist else 1.0

    def description(self) -> str:
        """What tells a mode from the others."""
        wire, moves, member = self.wire, self.moves, self.samples.member
        squares, is_twist = (moves**2).sum(axis=1), self.largest < _ONLY_TWIST * self._by_twist
        most = wire.frame.names.members[member[(abs(self.twist) if is_twist else squares).argmax()]]
        where = f", most in {most}" if wire.shown.sum() > 1 else ""
        if is_twist or not squares.any():
            return f"twist{where}" * bool(is_twist)
        points = wire.point(*self.samples)
        round_up = np.cross(wire.up, points - points.mean(axis=0))
        fields = {f"sway along {name}": axis + 0 * moves for name, axis in zip("xyz", np.eye(3), strict=True)}
        fields[f"turning about {'xyz'[abs(wire.up).argmax()]}"] = round_up
        fits = {name: (field * moves).sum() ** 2 / ((field**2).sum() or 1.0) for name, field in fields.items()}
        best, along = max(fits, key=fits.__getitem__), "xyz"[(moves**2).sum(axis=0).argmax()]
        is_whole = wire.shown.sum() > 3 and fits[best] > 0.4 * squares.sum()
        return (best if is_whole else f"along {along}") + " with twist" * bool(self.twisting.any()) + where
