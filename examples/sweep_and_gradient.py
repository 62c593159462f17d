"""A steel strip under a tip load: one design, its gradient, and a sweep. Units: N and m."""

import jax
import jax.numpy as jnp

import jaxbeam as jb


def tip_deflection(depth, load):
    model = jb.Model(
        nodes={"A": (0.0, 0.0), "B": (1.0, 0.0)},
        members={"AB": jb.Member("A", "B", jb.Section.rectangle(width=0.02, depth=depth, E=210e9))},
        supports={"A": "fixed"},
        loads=[jb.NodalLoad("B", fy=-load)],
    )
    return jb.large_displacement(model).displacement("B").uy


print(f"deflection {tip_deflection(0.003, 20.0):.6f} m")
print(f"its rate with the depth {jax.grad(tip_deflection)(0.003, 20.0):.3f}")

depths = jnp.linspace(0.002, 0.006, 1000)
deflections = jax.jit(jax.vmap(tip_deflection, in_axes=(0, None)))(depths, 20.0)
print(f"the least depth that deflects under 0.25 m: {depths[jnp.argmax(deflections > -0.25)]:.5f} m")
