"""Model files whose answers were computed independently; each JSON file names its source."""

import functools
import json
from pathlib import Path

import pytest

import jaxbeam as jb

CASES = sorted((Path(__file__).parents[1] / "cases").rglob("*.toml"))


@pytest.mark.parametrize("case", CASES, ids=[case.stem for case in CASES])
def test_case(case):
    checks = json.loads(case.with_suffix(".json").read_text())["checks"]
    if "error" in checks[0]:
        with pytest.raises(jb.JaxbeamError, match=checks[0]["error"]):
            jb.run(case)
        return
    result = jb.run(case)
    for check in checks:
        keys = check["path"].split(".")
        found = functools.reduce(lambda at, key: at[int(key)] if key.isdigit() else getattr(at, key), keys, result)
        if "value" in check:
            assert found == pytest.approx(check["value"], rel=check.get("rtol"), abs=check.get("atol")), check["path"]
        else:
            assert (len(found) == check["count"]) if "count" in check else (found == check["equals"]), check["path"]
