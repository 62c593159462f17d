"""The result of a collapse on the path solver."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.analyses.collapse.pushover import curve, hinge_tables
from jaxbeam.assembly.shooting.critical_point import CriticalPoint
from jaxbeam.model.showing import MEANS
from jaxbeam.results.collapse import ENDINGS, Event, Hinge
from jaxbeam.results.result import Rows, named
from jaxbeam.results.state import Displacement, PathState, Reaction, Shape, State
from jaxbeam.results.states import States
from jaxbeam.solvers.arc_length.record import Goal
from jaxbeam.solvers.plasticity.pushover.event_log import PushoverLog
from jaxbeam.solvers.plasticity.work_equation import Work


class Pushover(curve.RecordedPath):
    """What `collapse` returns when it follows a path: the load-deflection curve, with the hinges along it."""

    known_as = "Pushover"

    @property
    def kind_index(self) -> Int[Array, "*batch"]:
        return curve.kind_index(self)

    @property
    def ending_index(self) -> Int[Array, "*batch"]:
        return self.record.memory.ending

    @property
    def ending(self) -> Any:
        """Why the curve ends: "until", "peak", "rotation_limit" or "squash". None if traced."""
        return named(ENDINGS, self.ending_index)

    @property
    def critical_hinge(self) -> Hinge:
        """The one that has ended the curve by its limit of rotation, or by being squashed. Else its number is 0."""
        return Rows(hinge_tables.critical_hinge(self, self._log), self._hinge).first_or_blank()

    @property
    def events(self) -> Rows[Event]:
        log = self._log
        return self._events(
            hinge_tables.event_table(self, log),
            lambda i: hinge_tables.event_state(self, log, i),
            lambda i: hinge_tables.hinges_at_event(self, log, i),
        )

    @property
    def event_rows(self) -> Int[Array, "*batch event"]:
        """The index of each event among the `states`. The first stands for those under the constant loads."""
        return Rows(hinge_tables.event_rows(self, self._log), lambda row, _: row).row

    @property
    def hinges(self) -> Rows[Hinge]:
        """All that have formed, with their positions and rotations at the end of the curve."""
        return self.hinges_at(-1)

    def hinges_at(self, state: int) -> Rows[Hinge]:
        """The same in one of the `states`, by its index."""
        return Rows(hinge_tables.hinges_in_state(self, self._log, state), self._hinge)

    @property
    def goal(self) -> Goal:
        return self.options.goal

    @property
    def mechanism(self) -> Rows[Hinge]:
        return Rows(hinge_tables.mechanism(self, self._log), self._hinge)

    @property
    def state(self) -> PathState:
        return curve.peak_state(self).titled(self.title)

    @property
    def final(self) -> PathState:
        return curve.final_state(self).titled(self.title)

    @property
    def factors(self) -> Float[Array, "*batch state"]:
        """The load factors of the `states`. Under a transform or for a batch, NaN pads them."""
        return Rows(curve.factors(self), lambda row, _: row).factor

    @property
    def states(self) -> States:
        """From the constant loads alone to the end of the curve, with every event and critical point among them."""
        return States(
            curve.factors(self),
            lambda _, i: curve.curve_state(self, i).titled(self.title),
            self.frame,
            lambda: curve.at_nodes(self),
        )

    def displacement(self, node: str) -> Displacement:
        """Each component is an array over the `states`, like the `factors`."""
        return self.states.displacement(node)

    def reaction(self, node: str) -> Reaction:
        """Each component is an array over the `states`, like the `factors`."""
        return self.states.reaction(node)

    @property
    def critical_points(self) -> Rows[CriticalPoint]:
        """The limit points and bifurcations between the events, in order."""
        return Rows(curve.critical_rows(self), lambda _, index: curve.critical_state(self, index).titled(self.title))

    @property
    def utilisation(self) -> Float[Array, "*batch"]:
        return curve.utilisation(self)

    @property
    def reached(self) -> Float[Array, "*batch case"]:
        return curve.reached(self)

    def steps(self) -> Iterator[tuple[float, State]]:
        size, step = int(self.record.entries.size), jax.device_get(curve.steps_of(self))
        factors = np.asarray(self.record.entries.rows.point.factor) * ~step.preloading
        for row in np.flatnonzero(step.has_moved[:size]):
            yield float(factors[row]), curve.row_state(self, row)

    def animate(self, file: Any, *, seconds: float = 5.0) -> None:
        """Write a GIF of the frame and its hinges as it follows the curve."""
        MEANS["animate"](self, file, seconds)

    def so_far(self) -> "Pushover | None":
        """The part of a curve that was traced before it failed."""
        record, size = self.record, self.record.entries.size
        listed = record.criticals.rows.row[: int(record.criticals.size)] < size
        record = record._replace(criticals=record.criticals._replace(size=listed.sum()))
        kept = dataclasses.replace(self, status=0 * self.status, record=record)
        return (
            dataclasses.replace(kept, factor=record.entries.rows.point.factor[curve.peak_row(kept)]) if size else None
        )

    def to_dict(self) -> dict[str, Any]:
        culprit = self.critical_hinge
        return super().to_dict() | {
            "ending": self.ending,
            "critical_hinge": culprit.to_dict() if culprit.number else None,
            "hinges": [hinge.to_dict() for hinge in self.hinges],
            "factors": np.asarray(self.factors).tolist(),
            "critical_points": [point.to_dict() for point in self.critical_points],
            "final": self.final.to_dict(),
            "states": [] if self.rules.stops else [state.to_dict() for state in self.states],
        }

    @property
    def _log(self) -> PushoverLog:
        return self._post_processed(hinge_tables.post_process)


class FirstOrderPushover(Pushover):
    """With perfectly plastic hinges, whose mechanism proves the factor."""

    @property
    def mode(self) -> Shape:
        """The displacements of the mechanism."""
        return hinge_tables.mechanism_mode(self).titled(self.title)

    @property
    def work(self) -> Work:
        return hinge_tables.mechanism_work(self)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"work": self.work.to_dict()}
