"""Model files whose answers were computed independently; each JSON file names its source."""

import contextlib
import json
from pathlib import Path

import pytest

import jaxbeam as jb

CASES = sorted((Path(__file__).parents[1] / "cases").rglob("*.toml"))
LONG = {"collapse_at_peak"}


def look_up(item, keys):
    """A star stands for every row of a list."""
    if not keys:
        return [item]
    key, *rest = keys
    found = item if key == "*" else [item[int(key)] if key.isdigit() else getattr(item, key)]
    return [value for own in found for value in look_up(own, rest)]


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (case.stem in LONG)) for case in CASES],
    ids=[case.stem for case in CASES],
)
def test_case(case):
    if case.stem == "catalogue":
        pytest.importorskip("structuralcodes")
    checks = json.loads(case.with_suffix(".json").read_text())["checks"]
    if "error" in checks[0]:
        with pytest.raises(jb.JaxbeamError, match=f"(?i){checks[0]['error']}"):
            jb.run(case)
        return
    words = "".join(f"(?=.*{check['warning']})" for check in checks if "warning" in check)
    with pytest.warns(jb.ModelWarning, match=f"(?i){words}") if words else contextlib.nullcontext():
        result = jb.run(case)
    for check in (check for check in checks if "path" in check):
        found = look_up(result, check["path"].split("."))
        if "value" in check:
            found = list(map(abs, found)) if check.get("magnitude") else found
            assert found == pytest.approx([check["value"]], rel=check.get("rtol"), abs=check.get("atol")), check["path"]
        elif "count" in check:
            assert len(found[0]) == check["count"], check["path"]
        else:
            assert found.count(check["equals"]) == 1, check["path"]
