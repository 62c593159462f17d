"""The lightest sections for a steel frame of 960 members, under limits on the drift of each storey in two winds.

Every member has a size of its own. The gradient with respect to all of them costs less than one more analysis. The
search takes some minutes. A tube's I goes with the square of its area, so the minimum is a local one, which gathers the
stiffness in a few stout members.
"""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxbeam as jb

BAYS, STOREYS, SPACINGS = 5, 10, np.array([6.0, 3.5, 5.0])  # in kN and m; y is up
DRIFT, WIND, DENSITY = SPACINGS[1] / 400, 3.0, 7.85

places = list(itertools.product(range(BAYS + 1), range(STOREYS + 1), range(BAYS + 1)))
nodes = {str(place): tuple(SPACINGS * place) for place in places}
steps = ((a, tuple(np.add(a, step).tolist())) for a in places for step in np.eye(3, dtype=int))
bars = [(a, b) for a, b in steps if str(b) in nodes and b[1] > 0]
lengths = np.array([SPACINGS @ np.subtract(b, a) for a, b in bars])
loads = [jb.NodalLoad(str(place), fx=BAYS * WIND, case="along x") for place in places if place[1] and not place[0]]
loads += [jb.NodalLoad(str(place), fz=BAYS * WIND, case="along z") for place in places if place[1] and not place[2]]


def areas(widths):
    """Square tubes, whose walls are a twenty-fifth of their width."""
    return 4 * widths**2 / 25


def drifts(widths):
    """The mean drift of each storey, in each wind."""
    properties = zip(areas(widths), areas(widths) * widths**2 / 6, areas(widths) * widths**2 / 4, strict=True)
    sections = (jb.Section(2.1e8, A, I, G=8.1e7, Iy=I, J=J) for A, I, J in properties)
    model = jb.Model(
        nodes=nodes,
        members={str(bar): jb.Member(*map(str, bar), section) for bar, section in zip(bars, sections, strict=True)},
        supports={str(place): "fixed" for place in places if not place[1]},
        loads=loads,
    )
    results = jb.combinations(model, jb.linear)
    sways = jnp.stack([results["along x"].node_displacements[0], results["along z"].node_displacements[2]])
    return jnp.diff(sways.reshape(2, BAYS + 1, STOREYS + 1, BAYS + 1).mean((1, 3)))


def weight(widths):
    return DENSITY * lengths @ areas(widths)


start = np.full(len(bars), 0.35)
best = jb.optimize(weight, start, bounds=(0.15, 0.8), inequalities=lambda x: drifts(x) / DRIFT - 1, tolerance=1e-4)
print(f"{best.status}: {best.value:.0f} t, from {weight(start):.0f} t.")
print(f"The greatest drift is {drifts(best.x).max() / DRIFT:.4f} of the limit.")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained", sharey=True)
for (a, b), width in zip(bars, np.asarray(best.x), strict=True):
    if a[2] == b[2] == BAYS // 2:
        left.plot(*(SPACINGS * [a, b]).T[:2], color="tab:blue", linewidth=40 * width**2)
left.set(title="A middle frame, with lines as thick as the areas", xlabel="x, m", ylabel="height, m", aspect="equal")
heights = SPACINGS[1] * np.arange(STOREYS + 1)
for widths, label in ((start, "all alike"), (best.x, "lightest")):
    right.stairs(1e3 * np.max(drifts(widths), axis=0), heights, orientation="horizontal", baseline=None, label=label)
right.set(title="The drift of each storey", xlabel="mm", xlim=(0, None))
right.legend()
figure.savefig("lightest_building.png", dpi=100)
