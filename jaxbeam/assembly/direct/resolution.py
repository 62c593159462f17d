"""How finely the direct stiffness method resolves the members, and how much memory that takes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbeam.assembly.direct.connectivity import numbering
from jaxbeam.elements.prismatic.pieces import piece_counts
from jaxbeam.elements.prismatic.varying import coupled_strains, is_varying
from jaxbeam.model.frame import Frame, Layout
from jaxbeam.numerics.frontal import NarrowMatrix

FEW_MEMBERS = 30  # for so many, more terms cost little
FEW_TERMS, AMPLE_TERMS = 10, 14
VARYING_TERMS = 20  # for the statics of tapers and foundations: values converge half as fast as eigenvalues do
MANY_MEMBERS = 10  # in a plane: from so many on, a quicker solver than shooting repays its compilation
_CHUNK = 2**19  # numbers, for all the designs of a chunk


class DirectResolution(NamedTuple):
    terms: int  # of a strain on a piece; an even number
    intervals: int = 1
    layers: bool = False  # whether each piece has others at its ends, in which warping dies away
    retry: bool = False  # as in `Stiffness`
    varying: int = 1  # the intervals of a member with a taper or a foundation

    @property
    def edges(self) -> int:
        """The most times that a member may leave or meet a tensionless foundation."""
        return 4 + 2 * (self.varying // 3)

    def by_member(self, layout: Layout) -> Int[np.ndarray, " member"]:
        return np.where(is_varying(layout), self.varying, self.intervals)


# Under a trapezoid the moment is a cubic.
LINEAR = DirectResolution(terms=4)


def working_numbers(layout: Layout, resolution: DirectResolution, modes: int = 0) -> int:
    """About how many one design holds at once."""
    numbers = numbering(layout)
    each = (
        piece_counts(layout, resolution.by_member(layout), resolution.edges)
        * resolution.terms
        * (1 + 2 * resolution.layers)
    )
    series, varying, groups = int(each.sum()), each[is_varying(layout)], coupled_strains(layout)
    matrices = 2 * numbers.matrix.numbers + 16 * len(numbers.free) ** 2 * len(layout.members)
    matrices += 8 * len(varying) * len(groups) * int(varying.max(initial=0) * groups.shape[1]) ** 2
    vectors = 4 if resolution.terms == LINEAR.terms else 100 + 40 * modes
    return matrices + vectors * series * (2 * layout.dimension - 2)


def chunk_width(frame: Frame, *_: Any, resolution: DirectResolution = LINEAR, modes: int = 0, **__: Any) -> float:
    """The designs that a batch takes at once: few enough for the cache, and enough to fill a narrow band's lanes."""
    width = _CHUNK / working_numbers(frame.layout, resolution, modes)
    return max(min(8, 8 * width), 1.6 * width) if isinstance(numbering(frame.layout).matrix, NarrowMatrix) else width
