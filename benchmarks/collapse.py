"""Sweeps of `collapse` beside HiGHS and PyCBA: python benchmarks/collapse.py

A beam of three spans on pins, with uniform loads a, b, a. Every solver builds its model anew for each design, and
returns the collapse factor. The reference is the closed form.
"""

import harness  # isort: skip

import itertools
import time

import jax
import numpy as np
import pycba
from scipy.optimize import linprog

import jaxbeam as jb

DESIGNS, SAMPLE, PEER_ERROR = 2048, 64, 1e-4
SPANS, EI, MP, LOADS = (10.0, 12.0, 10.0), 3e4, 400.0, (5, 20)


def beam(spans: tuple[float, ...], loads: list) -> jb.Model:
    section, places = jb.Section(E=1, A=3e6, I=EI, Mp=MP), list(itertools.accumulate(spans, initial=0.0))
    return jb.Model(
        nodes={str(i): (x, 0) for i, x in enumerate(places)},
        members={f"span {i}": jb.Member(str(i), str(i + 1), section) for i in range(len(spans))},
        supports={str(i): "roller" if i else "pinned" for i in range(len(places))},
        loads=[jb.LineLoad(f"span {i}", qy=-load) for i, load in enumerate(loads)],
    )


def factor(a: jax.Array, b: jax.Array) -> tuple:
    return (jb.collapse(beam(SPANS, [a, b, a])).factor,)


def with_events(a: jax.Array, b: jax.Array) -> tuple[jax.Array, ...]:
    result = jb.collapse(beam(SPANS, [a, b, a]))
    return result.factor[None], result.events.factor[:4], result.events.x[:4]


def with_highs(a: float, b: float, sections: int) -> list[float]:
    """The static theorem in the factor and the two support moments, with `sections` intervals a span."""
    x, zero = np.linspace(0, 1, sections + 1)[1:-1], np.zeros(sections - 1)
    shapes = [(zero + x, zero), (1 - x, x), (zero, 1 - x)]
    spans = zip((a, b, a), SPANS, shapes, strict=True)
    rows = np.vstack([np.column_stack([q * length**2 * x * (1 - x) / 2, *ends]) for q, length, ends in spans])
    return [linprog([-1, 0, 0], rows, np.full(len(rows), MP), bounds=[(0, None), (-MP, MP), (-MP, MP)]).x[0]]


def with_pycba(a: float, b: float) -> list[float]:
    analysis = pycba.NonlinearBeamAnalysis(list(SPANS), EI, [-1, 0] * 4, Mp=MP)
    return [analysis.analyze([[1, 1, a], [2, 1, b], [3, 1, a]]).collapse_lambda]


def sweep() -> None:
    designs = np.random.default_rng(0).uniform(*LOADS, (DESIGNS, 2))
    designs[:4] = list(itertools.product(LOADS, LOADS))
    a, b = designs.T
    exact = MP * np.minimum((6 + 4 * 2**0.5) / (a * SPANS[0] ** 2), 16 / (b * SPANS[1] ** 2))[:, None]

    def highs(sections: int, count: int = SAMPLE) -> harness.Solver:
        def run() -> np.ndarray:
            return np.array([with_highs(*design, sections) for design in designs[:count].tolist()])

        return harness.Solver("HiGHS", run, f"{sections} intervals a span")

    sections = next(n for n in itertools.count(2) if harness.worst_error(highs(n, 4).run(), exact[:4]) <= PEER_ERROR)
    incremental = harness.Solver("PyCBA", lambda: np.array([with_pycba(*designs[0])]), "defaults")
    peers = [highs(sections), incremental]
    harness.report("collapse", factor, designs, peers, exact[:SAMPLE], lambda: [highs(4), highs(100), highs(1000)])

    factors, events = (jax.jit(jax.vmap(design)) for design in (factor, with_events))
    tasks = {
        "factor": lambda: jax.block_until_ready(factors(a, b)),
        "events": lambda: jax.block_until_ready(events(a, b)),
    }
    times = harness.best_times(tasks, rounds=10)
    print(f"With each event's factor and place, jaxbeam takes {times['events'] / times['factor']:.1f} times as long.")


def growth() -> None:
    """Loads that differ a little make nearly every span yield before the first one fails."""
    print(f"\nOne plain call\n{'spans':>6}{'events':>8}{'ms':>9}{'s to compile':>14}")
    for spans in (10, 30, 100):
        model = beam((7.0, *[10.0] * (spans - 2), 7.0), np.random.default_rng(0).uniform(9, 10, spans).tolist())
        start = time.perf_counter()
        result = jb.collapse(model)
        compiling = time.perf_counter() - start
        best = harness.best_times({"call": lambda model=model: jb.collapse(model)}, rounds=5)["call"]
        print(f"{spans:6}{len(result.events):8}{best * 1e3:9.1f}{compiling - best:14.1f}")


if __name__ == "__main__":
    harness.in_processes({"sweep": sweep, "growth": growth})
