"""What a gradient with respect to 100 variables costs beside the value alone, for one design of each main analysis.

Each gradient is checked against a central difference along a random direction.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import harness
import jax
import numpy as np

import jaxbeam as jb

VARIABLES = 100


def chain(sections: list[jb.Section], length: float, **others: Any) -> jb.Model:
    """A straight bar along x, of equal members whose names are their numbers."""
    count = len(sections)
    return jb.Model(
        nodes={str(i): (length * i / count, 0.0) for i in range(count + 1)},
        members={str(i): jb.Member(str(i), str(i + 1), section) for i, section in enumerate(sections)},
        **others,
    )


def large_displacement(x: Any) -> Any:
    """A cantilever of 50 members, each with its own stiffness and load, that turns by about a radian."""
    stiffness, load = x.reshape(2, -1)
    sections = [jb.Section(E=1.0, A=1e4, I=I) for I in stiffness]
    loads = [jb.LineLoad(str(i), qy=-8 * q) for i, q in enumerate(load)]
    return jb.large_displacement(chain(sections, 1.0, supports={"0": "fixed"}, loads=loads)).displacement("50").uy


def second_order(x: Any) -> Any:
    """A frame of 4 bays and 10 storeys, with a stiffness for each of its 90 members and a wind load for each floor."""
    ends = [((i, j), (i, j + 1)) for i in range(5) for j in range(10)]
    ends += [((i, j), (i + 1, j)) for i in range(4) for j in range(1, 11)]
    members = {
        str(k): jb.Member(str(a), str(b), jb.Section(E=2e8, A=1e-2, I=2e-4 * I))
        for k, ((a, b), I) in enumerate(zip(ends, x[:90], strict=True))
    }
    loads = [jb.NodalLoad(str((0, j)), fx=10 * wind) for j, wind in enumerate(x[90:], 1)]
    model = jb.Model(
        nodes={str((i, j)): (6.0 * i, 3.5 * j) for i in range(5) for j in range(11)},
        members=members,
        supports={str((i, 0)): "fixed" for i in range(5)},
        loads=loads + [jb.LineLoad(str(k), qy=-30.0) for k in range(50, 90)],
    )
    return jb.second_order(model).displacement(str((0, 10))).ux


def collapse(x: Any) -> Any:
    """A girder of 50 spans, each with its own plastic moment and load."""
    strength, load = x.reshape(2, -1)
    sections = [jb.Section(E=1.0, A=3e6, I=3e4, Mp=400 * Mp) for Mp in strength]
    supports = {str(i): "roller" if i else "pinned" for i in range(51)}
    loads = [jb.LineLoad(str(i), qy=-10 * q) for i, q in enumerate(load)]
    return jb.collapse(chain(sections, 500.0, supports=supports, loads=loads)).factor


def stability(x: Any) -> Any:
    """Beck's column of 50 members, each with its own stiffness and mass."""
    sections = [jb.Section(E=1.0, A=1e4, I=I, density=1e-4 * mass) for I, mass in x.reshape(2, -1).T]
    loads = [jb.NodalLoad("50", fx=-1.0, follower=1.0)]
    return jb.stability(chain(sections, 1.0, supports={"0": "fixed"}, loads=loads), max_factor=40.0).factor


def measure(function: Callable[[Any], Any]) -> None:
    x, direction = np.random.default_rng(0).uniform(0.8, 1.2, (2, VARIABLES))
    programs, compiling = {"value": jax.jit(function), "gradient": jax.jit(jax.value_and_grad(function))}, {}
    for name, program in programs.items():
        start = time.perf_counter()
        jax.block_until_ready(program(x))
        compiling[name] = time.perf_counter() - start
    times = harness.best_times({name: lambda p=p: jax.block_until_ready(p(x)) for name, p in programs.items()}, 30)

    step = 1e-4 * (direction - 1)
    difference = (programs["value"](x + step) - programs["value"](x - step)) / 2
    error = abs(programs["gradient"](x)[1] @ step / difference - 1)
    print(
        f"{function.__name__:20}value {times['value'] * 1e3:7.2f} ms, with its gradient "
        f"{times['gradient'] / times['value']:.2f} times that; off a difference by {error:.0e}; "
        f"compiled in {compiling['value']:.0f} s and {compiling['gradient']:.0f} s"
    )


if __name__ == "__main__":
    analyses = (large_displacement, second_order, collapse, stability)
    harness.in_processes({function.__name__: functools.partial(measure, function) for function in analyses})
