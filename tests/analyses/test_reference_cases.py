"""Model files whose answers were computed independently; each JSON file names its source."""

import json
import operator
from pathlib import Path

import pytest

import jaxbeam as jb

CASES = sorted((Path(__file__).parents[1] / "cases").rglob("*.toml"))


@pytest.mark.parametrize("case", CASES, ids=[case.stem for case in CASES])
def test_case(case):
    result = jb.run(case)
    for check in json.loads(case.with_suffix(".json").read_text())["checks"]:
        found = operator.attrgetter(check["path"])(result)
        assert found == pytest.approx(check["value"], rel=check["rtol"]), check["path"]
