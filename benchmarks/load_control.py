"""OpenSeesPy's load control, for the benchmarks of large displacements."""

import openseespy.opensees as ops

MOST_STEPS = 256


def reaches_full_load(steps: int, tolerance: float, iterations: int, system: str) -> bool:
    """Newton's method in equal steps, which are halved whenever one does not converge."""
    ops.system(system)
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", tolerance, iterations)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1 / steps)
    ops.analysis("Static")
    while ops.analyze(round((1 - ops.getTime()) * steps)) != 0:
        steps *= 2
        if steps > MOST_STEPS:
            return False
        ops.integrator("LoadControl", 1 / steps)
    return True
