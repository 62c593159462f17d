"""The Ritz matrices and the force method, against a cantilever's closed forms and a propped one's."""

import jax
import numpy as np
import scipy.linalg
from frames import cantilever

import jaxbeam as jb
from jaxbeam.assembly.force_method import elastic_response, unit_plastic_strains
from jaxbeam.assembly.ritz.discretisation import about_undeformed
from jaxbeam.assembly.ritz.system import Resolution
from jaxbeam.assembly.shooting.beam_column import linear_structure
from jaxbeam.model.packing import pack
from jaxbeam.runtime.compiling import compiled


def test_the_elastic_and_geometric_stiffness_give_eulers_loads():
    @compiled
    def dense(frame):
        system = about_undeformed(frame, Resolution(terms=12, intervals=1), True).system
        columns = np.eye(len(free := system.stiffness.free))[:, free]
        return [columns.T @ (matrix @ columns) for matrix in (system.geometric_reference, system.stiffness)]

    inverses = scipy.linalg.eigvalsh(*jax.device_get(dense(pack(cantilever(fx=-1.0, EA=1e4)))))
    np.testing.assert_allclose(-1 / inverses[:2], (np.pi / 2 * np.array([1, 3])) ** 2, rtol=1e-9)


def test_a_plastic_rotation_at_a_propped_cantilevers_root_meets_three_EI_over_L():
    member = {"AB": jb.Member("A", "B", jb.Section(E=5, A=1e3, I=2))}
    frame = pack(jb.Model({"A": (0, 0), "B": (4, 0)}, member, {"A": "fixed", "B": "roller"}))
    response = compiled(lambda frame: elastic_response(linear_structure(frame), unit_plastic_strains(frame.layout)))
    moments = np.asarray(response(frame).basic)[1:, 0]
    np.testing.assert_allclose(moments, [[-3 * 10 / 4, 0], [0, 0]], atol=1e-12)
