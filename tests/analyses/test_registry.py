"""The registry is an allow-list."""

import dataclasses

import pytest
from frames import cantilever

import jaxbeam as jb
from jaxbeam.analyses.registry import ANALYSES


class Prestressed(jb.Member):
    prestress: float = 5.0


@pytest.mark.parametrize("analysis", ["linear", "large_displacement", "buckling", "stability"])
def test_a_new_field_is_refused_until_an_analysis_takes_it(analysis):
    model = cantilever(fx=-1.0)
    model = dataclasses.replace(model, members={"AB": Prestressed("A", "B", model.members["AB"].section)})
    with pytest.raises(jb.ModelError, match=f"AB.*{analysis} cannot honour prestress"):
        ANALYSES[analysis](model)
