"""`optimize` beside SciPy's SLSQP and NLopt's MMA: python benchmarks/sizing.py [PART]

`stresses` sizes each of a plane frame's 500 members, under a limit on the stress at both of its ends. `kinks` sizes 63
members under one constraint, the greatest of those stresses, so that as many kinks meet at its minimum.
The peers get their derivatives from JAX, the whole Jacobian in forward mode.
"""

import harness  # isort: skip

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
from scipy.optimize import minimize

import jaxbeam as jb

START, LOW, HIGH = 0.03, 1e-3, 0.2  # areas, in m²
STRENGTH, DENSITY = 2e5, 7.85  # in kN/m² and t/m³
PATIENCE = 120  # seconds, for MMA


class Sizing(NamedTuple):
    """Its variables are the areas over `START`."""

    weights: np.ndarray
    excess: Callable[[jax.Array], jax.Array]

    @staticmethod
    def of(bays: int, storeys: int) -> "Sizing":
        nodes = {f"{i}.{j}": (6.0 * i, 3.5 * j) for i in range(bays + 1) for j in range(storeys + 1)}
        columns = [(f"{i}.{j}", f"{i}.{j + 1}") for i in range(bays + 1) for j in range(storeys)]
        beams = [(f"{i}.{j}", f"{i + 1}.{j}") for i in range(bays) for j in range(1, storeys + 1)]
        loads = [jb.LineLoad("-".join(ends), qy=-30) for ends in beams]
        loads += [jb.NodalLoad(f"0.{j}", fx=40) for j in range(1, storeys + 1)]

        def excess(x: jax.Array) -> jax.Array:
            A = START * x
            sections = (jb.Section(2.1e8, *pair) for pair in zip(A, 1.5 * A**2, strict=True))
            members = {
                "-".join(e): jb.Member(*e, section) for e, section in zip(columns + beams, sections, strict=True)
            }
            state = jb.linear(jb.Model(nodes, members, {f"{i}.0": "fixed" for i in range(bays + 1)}, loads))
            stresses = [abs(end.N) / A + abs(end.M) / (0.9 * A**1.5) for end in state.fields.ends()]
            return jnp.concatenate(stresses) / STRENGTH - 1

        return Sizing(DENSITY * START * np.repeat([3.5, 6.0], [len(columns), len(beams)]), excess)


def with_jaxbeam(sizing: Sizing) -> tuple[np.ndarray, str]:
    start, bounds = np.ones_like(sizing.weights), (LOW / START, HIGH / START)
    best = jb.optimize(lambda x: sizing.weights @ x, start, bounds=bounds, inequalities=sizing.excess)
    return best.x, f"{best.status} in {len(best.history) - 1} iterations"


def compiled_for_peers(sizing: Sizing) -> tuple[Callable, Callable]:
    start, x = time.perf_counter(), np.ones_like(sizing.weights)
    values = jax.jit(sizing.excess).lower(x).compile()
    jacobian = jax.jit((jax.jacfwd if values(x).size > 1 else jax.jacrev)(sizing.excess)).lower(x).compile()
    print(f"The peers first compile for {time.perf_counter() - start:.0f} s.")
    return (lambda x: np.array(values(x))), (lambda x: np.array(jacobian(x)))


def with_slsqp(sizing: Sizing, values: Callable, jacobian: Callable) -> tuple[np.ndarray, str]:
    slope = sizing.weights / sizing.weights.mean()
    found = minimize(
        lambda x: (slope @ x, slope),
        np.ones_like(slope),
        jac=True,
        method="SLSQP",
        bounds=[(LOW / START, HIGH / START)] * len(slope),
        constraints={"type": "ineq", "fun": lambda x: -values(x), "jac": lambda x: -jacobian(x)},
        options={"maxiter": 2000},
    )
    return found.x, f"{found.message} in {found.nit} iterations"


def with_mma(sizing: Sizing, values: Callable, jacobian: Callable) -> tuple[np.ndarray, str]:
    """Its dual problem is cut short, without which ten iterations take a minute."""
    slope, solver = sizing.weights / sizing.weights.mean(), nlopt.opt(nlopt.LD_MMA, len(sizing.weights))

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        gradient[:] = slope[: gradient.size]
        return float(slope @ x)

    def constraints(result: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> None:
        result[:] = values(x)
        if gradient.size:
            gradient[:] = jacobian(x)

    solver.set_min_objective(objective)
    solver.add_inequality_mconstraint(constraints, np.full(values(slope).size, 1e-5))
    solver.set_lower_bounds(LOW / START)
    solver.set_upper_bounds(HIGH / START)
    solver.set_param("dual_maxeval", 200)
    solver.set_ftol_rel(1e-7)
    solver.set_maxtime(PATIENCE)
    return solver.optimize(np.ones_like(slope)), f"{solver.get_numevals()} evaluations"


def compare(sizing: Sizing) -> None:
    def timed(solve: Callable, *arguments: Callable) -> tuple[np.ndarray, str, float]:
        start = time.perf_counter()
        return *solve(sizing, *arguments), time.perf_counter() - start

    print(f"\n{len(sizing.weights)} variables")
    rows = {"jaxbeam, compiling included": timed(with_jaxbeam)}
    peers = compiled_for_peers(sizing)
    rows |= {"SLSQP": timed(with_slsqp, *peers), "MMA": timed(with_mma, *peers)}
    for name, (x, note, seconds) in rows.items():
        print(f"{name:28}{seconds:6.1f} s{sizing.weights @ x:12.6f} t, {peers[0](x).max():8.0e} over the limit: {note}")


def kinks() -> None:
    sizing = Sizing.of(4, 7)
    compare(sizing._replace(excess=lambda x: sizing.excess(x).max(keepdims=True)))
    print(f"With a constraint for each stress, the weight is {sizing.weights @ with_jaxbeam(sizing)[0]:.6f} t.")


if __name__ == "__main__":
    harness.in_processes({"stresses": lambda: compare(Sizing.of(12, 20)), "kinks": kinks})
