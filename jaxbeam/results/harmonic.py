"""The result of `harmonic`."""

from typing import Any, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbeam.model.frame import Frame, members_at_once
from jaxbeam.results.result import Result, for_each_design
from jaxbeam.results.state import State
from jaxbeam.results.states import StateList
from jaxbeam.results.status import nan_if_failed


class SteadyResponse(Protocol):
    """A `part` is "complex", "amplitude" or "phase"."""

    def at_nodes(self, kind: int, node: Array, part: Any) -> Float[Array, "dof omega"]: ...

    def along(self, member: Array, distance: Array, part: Any) -> Float[Array, "field omega *point"]: ...

    def state(self, status: Int[Array, ""], index: Array, part: Any) -> State: ...


class _Part(eqx.Module):
    name: str = eqx.field(static=True)
    kind: int = eqx.field(default=0, static=True)


class Harmonic(Result):
    """The steady response at each frequency. Under loads that go as cos ωt, a value is amplitude × cos(ωt + phase)."""

    frame: Frame
    omega: Float[Array, "*batch omega"]
    response: SteadyResponse

    @property
    def states(self) -> StateList[State]:
        """Complex: the motion is the real part of a value times exp(iωt). `states.displacement("B").ux` is an array."""
        return self._listed("complex")

    @property
    def amplitudes(self) -> StateList[State]:
        return self._listed("amplitude")

    @property
    def phases(self) -> StateList[State]:
        """From −π to π. A member's `max` and `min` are those where its amplitude is greatest and least."""
        return self._listed("phase")

    def _listed(self, part: str) -> StateList[State]:
        return StateList(
            self.frame,
            self.omega.shape[-1],
            lambda index: _state(self, index, _Part(part)).titled(self.title),
            lambda kind, node: _at_node(self, node, _Part(part, kind)),
            lambda member, distance: _along(self, member, distance, _Part(part)),
        )

    def to_dict(self) -> dict[str, Any]:
        def listed(states: StateList[State]) -> list[dict[str, Any]]:
            keys = "displacements", "reactions", "members"
            return [{key: whole[key] for key in keys} for whole in map(State.to_dict, states)]

        heading, omega = self._heading(), np.asarray(self.omega).tolist()
        return heading | {"omega": omega, "amplitudes": listed(self.amplitudes), "phases": listed(self.phases)}


def _state_of_one(result: Harmonic, index: Array, part: _Part) -> State:
    return result.response.state(result.status, index, part.name)


def _values_of_node(result: Harmonic, node: Array, part: _Part) -> tuple[Array, ...]:
    return tuple(nan_if_failed(result.status) * result.response.at_nodes(part.kind, node, part.name))


def _values_along(result: Harmonic, member: Array, distance: Array, part: _Part) -> tuple[Array, ...]:
    return tuple(nan_if_failed(result.status) * result.response.along(member, distance, part.name))


_along = for_each_design(_values_along, shared=3, width=members_at_once(64))
_state = for_each_design(_state_of_one, shared=2, width=members_at_once(64))
_at_node = for_each_design(_values_of_node, shared=2)
