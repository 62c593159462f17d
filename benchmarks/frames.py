"""Ordinary frames beside OpenSeesPy and Pynite: python benchmarks/frames.py [PART]

OpenSeesPy gets the fewest elements that reach 1e-4, and the quickest of its solvers. jaxbeam builds its model for each
design, in a batch or, where there is one design, in a repeated plain call.
"""

import harness  # isort: skip

import dataclasses
import functools
import time
from collections.abc import Callable

import jax
import numpy as np
from buildings import Building

import jaxbeam as jb

PLANE, SPACE, LARGE, HUGE = (3, 4), (3, 3, 2), (5, 10, 5), (10, 30, 10)
WORKLOADS = {
    "plane linear": ("linear", PLANE, 4096),
    "plane second_order": ("second_order", PLANE, 2048),
    "plane vibration": ("vibration", PLANE, 256),
    "space linear": ("linear", SPACE, 1024),
    "space second_order": ("second_order", SPACE, 256),
    "space vibration": ("vibration", SPACE, 64),
    "960 members": ("linear", LARGE, 1),
    "10,230 members": ("linear", HUGE, 1),
}
FEATURES = "warping", "releases", "point loads"


def batch(building: Building, analysis: str, designs: int, features: tuple[str, ...] = ()) -> Callable[[], np.ndarray]:
    """A function that solves so many designs, of which the first has the scale 1."""
    if designs == 1:
        return lambda: np.array([building.answer(analysis)])
    program = jax.jit(jax.vmap(lambda scale: building.answer(analysis, scale, features)))
    return lambda: np.asarray(program(np.append(1.0, np.linspace(0.7, 2, designs - 1))))


def beside_peers(name: str) -> None:
    analysis, counts, designs = WORKLOADS[name]
    building = Building.of(*counts)
    start, ours = time.perf_counter(), batch(building, analysis, designs)
    found, first, memory = ours(), time.perf_counter() - start, harness.peak_megabytes()
    systems = ["SparseSYM"] if counts == HUGE else ["ProfileSPD", "BandSPD"] + ["SparseSYM"] * (analysis != "vibration")

    def theirs(elements: int) -> float:
        return building.in_opensees(analysis, elements, systems[-1])()

    exact, elements = theirs(1), 1
    if analysis != "linear":
        exact = (4 * theirs(24) - theirs(12)) / 3
        elements = next(n for n in (1, 2, 3, 4, 6, 8, 10, 12, 16) if abs(theirs(n) / exact - 1) <= 1e-4)
    tasks = {"jaxbeam": ours} | {system: building.in_opensees(analysis, elements, system) for system in systems}
    if analysis != "vibration" and counts != HUGE:
        tasks["Pynite"] = functools.partial(building.in_pynite, analysis)
    times = harness.best_times(tasks, rounds=3 if designs == 1 else 5)
    each = times["jaxbeam"] / designs
    print(f"\n{name}: {each * 1e3:.3g} ms a design, {first:.0f} s for the first call, {memory:.0f} MB")
    ratio = min(times[system] for system in systems) / each
    print(f"  Its answer is {abs(found[0] / exact - 1):.0e} from the limit of OpenSeesPy's.")
    print(f"  {ratio:.3g} times faster than OpenSeesPy, with {elements} elements a member")
    if "Pynite" in tasks:
        error = abs(tasks["Pynite"]() / exact - 1)
        print(f"  {times['Pynite'] / each:.3g} times faster than Pynite, with one element, which is {error:.0e} off")
    assert np.isfinite(found).all()


def with_features(analysis: str, designs: int) -> None:
    choices = [(), *((feature,) for feature in FEATURES), FEATURES]
    tasks = {features: batch(Building.of(*SPACE), analysis, designs, features) for features in choices}
    assert all(np.isfinite(task()).all() for task in tasks.values())
    times = harness.best_times(tasks, rounds=5)
    ratios = (f"{' and '.join(features)} {times[features] / times[()]:.2f}" for features in choices[1:])
    print(f"\n{analysis} in space, over the time of the plain frame: {'; '.join(ratios)}")


def combinations() -> None:
    model = Building.of(*LARGE).model()
    loads = [dataclasses.replace(load, case=str(i % 5)) for i, load in enumerate(model.loads)]
    factors = {
        str(i): dict(zip("01234", row, strict=True)) for i, row in enumerate(np.random.default_rng(0).random((100, 5)))
    }
    combined = dataclasses.replace(model, loads=loads, combinations=factors)
    tasks = {1: lambda: jb.linear(model), 100: lambda: jb.combinations(combined, jb.linear)}
    times = harness.best_times(
        {n: lambda task=task: jax.block_until_ready(task()) for n, task in tasks.items()}, rounds=6
    )
    print(f"\n100 combinations of 5 cases on 960 members take {times[100] / times[1]:.2f} times one linear analysis")


def gradient(analysis: str, counts: tuple[int, ...]) -> None:
    building = Building.of(*counts)
    value, scales = functools.partial(building.answer, analysis), np.ones(len(building.bars))
    programs = {"value": jax.jit(value), "both": jax.jit(jax.value_and_grad(value))}
    tasks = {name: lambda program=program: jax.block_until_ready(program(scales)) for name, program in programs.items()}
    times = harness.best_times(tasks, rounds=11)
    ratio = times["both"] / times["value"]
    print(
        f"\n{analysis}, {len(scales)} sections: {times['value'] * 1e3:.3g} ms; {ratio:.2f} times that with a gradient"
    )


if __name__ == "__main__":
    parts = {name: functools.partial(beside_peers, name) for name in WORKLOADS}
    parts |= {
        f"{name} features": functools.partial(with_features, name, designs)
        for name, designs in (("linear", 128), ("second_order", 16), ("vibration", 4))
    }
    parts |= {
        f"{name} gradient": functools.partial(gradient, name, LARGE)
        for name in ("linear", "second_order", "vibration", "buckling")
    }
    harness.in_processes(parts | {"combinations": combinations})
