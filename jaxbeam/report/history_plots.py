"""The course of an optimisation."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxbeam.studies.optimize.result import Optimum


def draw_history(best: Optimum) -> Figure:
    violations = best.history.violation
    constrained = bool(np.any(violations > 0))
    figure, panels = plt.subplots(
        1, 1 + constrained, figsize=(4.4 * (1 + constrained), 2.8), squeeze=False, layout="constrained"
    )
    panels[0, 0].plot(best.history.value)
    if constrained:
        panels[0, 1].semilogy(np.where(violations > 0, violations, np.nan), ".", color="tab:orange")
    for axes, name in zip(panels[0], ("objective", "violation"), strict=False):
        axes.set(xlabel="iteration", ylabel=name)
        axes.grid(color="0.9")
    return figure
