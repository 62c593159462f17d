"""Pushovers to a tenth of the height, beside OpenSeesPy: python benchmarks/pushover.py

Both solvers build their model anew for each design, and give the peak and the last load factor. OpenSeesPy has the
fastest mesh, steps and tolerance that bring both within 1e-3 in every design. Further rows let 1% and 10% of them miss.
That choice is made against jaxbeam's answers; the errors that are printed are from a fine mesh, on a sample.
`agreement` compares the two over 500 random portals and two-storey frames.
"""

import harness  # isort: skip

import functools
import itertools
import sys
from pathlib import Path

import jax
import numpy as np
import openseespy.opensees as ops

import jaxbeam as jb

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from pushed_frames import frame, in_opensees, numbers

DESIGNS, SAMPLE, PEER_ERROR = 256, 16, 1e-3
STEPS = 20, 30, 50, 65, 80, 100, 120, 160, 200, 250, 300, 400, 500, 700, 1000
FINE = 16, 4000, 1e-9, 1e5  # elements a member, steps, tolerance, and the springs' stiffness over EI/L


def with_jaxbeam(*design: jax.Array, **shape: int) -> tuple:
    model, until = frame(design, **shape)
    result = jb.collapse(model, large_displacement=True, until=until)
    return result.factor, result.final.factor


def with_opensees(design: np.ndarray, *settings: float, **shape: int) -> list[float]:
    model, until = frame(design.tolist(), **shape)
    sways, factors = in_opensees(model, until, *settings)
    return [factors.max(), factors[-1]] if abs(sways[-1] / until["value"] - 1) < 1e-6 else [np.nan] * 2


def fastest(designs: np.ndarray, shape: dict, reference: np.ndarray, misses: int = 0) -> harness.Solver:
    order = list(range(len(designs)))

    def is_accurate(settings: tuple) -> bool:
        """A design that misses is tried first the next time."""
        missed = 0
        for i in list(order):
            if harness.worst_error(sampled(designs[[i]], shape, *settings), reference[[i]]) > PEER_ERROR:
                order.insert(0, order.pop(order.index(i)))
                if (missed := missed + 1) > misses:
                    return False
        return True

    runs = {}
    for elements, *rest in itertools.product((1, 2, 3, 4, 8), (1e-4, 1e-6), (1e3, 1e4)):
        least = min((np.prod(settings[:2]) for settings in runs), default=np.inf)
        trials = ((elements, steps, *rest) for steps in STEPS if elements * steps <= 2 * least)
        for settings in itertools.islice(filter(is_accurate, trials), 1):
            runs[settings] = functools.partial(sampled, designs[:SAMPLE], shape, *settings)
    times = harness.best_times(runs, 3)
    settings = min(times, key=times.get)
    note = "{} elements a member, {} steps, tolerance {:g}, springs of {:g} EI/L".format(*settings)
    return harness.Solver("OpenSeesPy", runs[settings], note + f"; up to {misses} designs miss" * (misses > 0))


def sampled(designs: np.ndarray, shape: dict, *settings: float) -> np.ndarray:
    return np.array([with_opensees(design, *settings, **shape) for design in designs])


def portals() -> None:
    designs = np.array([numbers(seed)[:16] for seed in range(DESIGNS)])

    def peers(ours: np.ndarray) -> list[harness.Solver]:
        return [fastest(designs, {}, ours, misses) for misses in (0, DESIGNS // 100, DESIGNS // 10)]

    harness.report("pushover", with_jaxbeam, designs, peers, sampled(designs[:SAMPLE], {}, *FINE))


def tall_frame() -> None:
    shape = {"storeys": 10, "bays": 3}
    design = numbers(0, **shape)
    reference, found = sampled(design[None], shape, 8, *FINE[1:]), np.array([with_jaxbeam(*design.tolist(), **shape)])
    peer = fastest(design[None], shape, reference)
    tasks = {"ours": lambda: np.array(with_jaxbeam(*design.tolist(), **shape)), "peer": peer.run}
    times = harness.best_times(tasks, 3)
    print(
        f"\n3 bays and 10 storeys: {times['ours']:.2f} s, {harness.worst_error(found, reference):.0e} off. OpenSeesPy "
        f"takes {times['peer'] / times['ours']:.1f} times as long, with {peer.note}. {harness.peak_megabytes():.0f} MB."
    )


def has_hinge_between_springs(model: jb.Model, result: jb.Pushover) -> bool:
    def is_at_spring(hinge: object) -> bool:
        loads = [load.at for load in model.loads if getattr(load, "member", None) == hinge.member]
        to_nodes = [np.hypot(hinge.x - x, hinge.y - y) for x, y in model.nodes.values()]
        return min([*to_nodes, *(abs(hinge.at - at) for at in loads)]) < 1e-6

    return not all(map(is_at_spring, [*result.events, *result.hinges]))


def agreement() -> None:
    """The curves are compared at our states, but for the events: there the peer's steps cut the corner."""
    print()
    for storeys, feet, count in ((1, "fixed", 150), (1, "pinned", 100), (2, "fixed", 150), (2, "pinned", 100)):
        errors, short, between = {}, 0, 0
        for seed in range(count):
            model, until = frame(numbers(seed, storeys).tolist(), storeys, feet=feet)
            result = jb.collapse(model, large_displacement=True, until=until)
            if has_hinge_between_springs(model, result):
                between += 1
                continue
            sways, factors = in_opensees(model, until, 8, 500, 1e-9, 1e5)
            ours = np.array([result.displacement(until["node"]).ux, result.factors])
            ours = np.delete(ours, result.event_rows, axis=1)
            ours, short = ours[:, ours[0] <= sways[-1] + 1e-9], short + (sways[-1] < until["value"] - 1e-9)
            errors[seed] = float(abs(np.interp(ours[0], sways, factors) - ours[1]).max() / result.factor)
        worst, median = max(errors, key=errors.get), np.median(list(errors.values()))
        print(
            f"{count} frames of {storeys} storeys, {feet}: the curves differ by {median:.0e} of the peak, and at most "
            f"by {errors[worst]:.0e} (seed {worst}). OpenSeesPy stops short in {short}, lacks a hinge in {between}.",
            flush=True,
        )


if __name__ == "__main__":
    ops.logFile("/dev/null", "-noEcho")
    harness.in_processes({"portals": portals, "tall_frame": tall_frame, "agreement": agreement})
