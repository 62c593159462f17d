"""Where a cantilever column diverges and where it flutters, as its tip force goes from dead to fully following."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxbeam as jb


def critical(share):
    column = jb.Model(
        nodes={"root": (0.0, 0.0), "tip": (0.0, 1.0)},
        members={"column": jb.Member("root", "tip", jb.Section(E=1.0, A=1e8, I=1.0, density=1e-8))},
        supports={"root": "fixed"},
        loads=[jb.NodalLoad("tip", fy=-1.0, follower=share)],
    )
    return jb.stability(column)


shares = np.linspace(0, 1, 400)
results = jax.jit(jax.vmap(critical))(shares)

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for kind in ("divergence", "flutter"):
    chosen = results.kind == kind
    axes.plot(shares[chosen], results.factor[chosen], label=kind)
axes.fill_between(shares, results.factor, color="0.93", label="stable")
axes.set(xlabel="follower share", ylabel="P L² / EI", xlim=(0, 1), ylim=(0, 22))
axes.legend(loc="upper left")
figure.savefig("follower_map.png", dpi=110)
