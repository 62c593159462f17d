"""Which way a call runs, and what it costs in traces and compilations."""

import dataclasses
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from frames import cantilever
from jax import lax

import jaxbeam as jb
from jaxbeam.assembly.series_fields import SeriesFields
from jaxbeam.runtime import background, program
from jaxbeam.runtime.program import Program


def counter():
    """Counts up to its argument, in too many equations to be compiled on the spot."""

    def count(limit):
        ones = sum(jnp.cos(limit * i) ** 2 + jnp.sin(limit * i) ** 2 for i in range(10)) / 10
        return [lax.while_loop(lambda n: n < limit, lambda n: n + jnp.round(ones), 0.0)], None

    return Program(count, [((), np.dtype(float))])


def finish(own):
    while own.is_compiling:
        time.sleep(0.05)


def forbid_interpreting(monkeypatch):
    monkeypatch.setattr(program.Routine, "__call__", lambda *_: pytest.fail("it was interpreted"))


def test_a_first_call_is_interpreted_and_a_repeated_one_compiled(monkeypatch):
    own = counter()
    assert own(5.0) == [5] and not (own.is_compiling or own.is_compiled)
    assert own(6.0) == [6] and own.is_compiling
    finish(own)
    forbid_interpreting(monkeypatch)
    assert own(7.0) == [7]


@pytest.mark.parametrize("python", [sys.executable, "absent"])
def test_a_long_call_starts_afresh_on_compiled_code_even_if_no_process_can_be_started(python, monkeypatch):
    monkeypatch.setattr(program, "LONG_CALL", 0.05)
    monkeypatch.setattr(sys, "executable", python)
    assert counter()(2e8) == [2e8]  # which would take the interpreter an hour


def test_the_switches(monkeypatch):
    own = counter()
    monkeypatch.setenv("JAXBEAM_COMPILE", "never")
    assert [own(5.0), own(5.0), own(5.0)] == [[5]] * 3 and not (own.is_compiling or own.is_compiled)
    monkeypatch.setenv("JAXBEAM_COMPILE", "always")
    forbid_interpreting(monkeypatch)
    assert own(5.0) == [5]
    monkeypatch.setenv("JAXBEAM_COMPILE", "allways")
    with pytest.raises(jb.JaxbeamError, match=r'JAXBEAM_COMPILE: .*Did you mean "always"'):
        own(5.0)


def test_on_an_accelerator_nothing_is_interpreted_or_fetched(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(background.Job, "start", lambda _: pytest.fail("a CPU's compiler was started"))
    forbid_interpreting(monkeypatch)
    with jax.transfer_guard_device_to_host("disallow_explicit"):
        (found,) = counter()(jnp.array(5.0))
    assert found == 5


def test_only_so_many_compiled_programs_stay_loaded(monkeypatch):
    monkeypatch.setattr(program, "MOST_LOADED", 1)
    monkeypatch.setenv("JAXBEAM_COMPILE", "always")
    first, second = counter(), counter()
    assert (first(1.0), second(2.0), first.is_compiled, first(3.0)) == ([1], [2], False, [3])


def test_threads_share_a_program_while_it_changes_its_way(traced, monkeypatch):
    forces = np.linspace(1, 2, 8)

    def deflection(force):
        return float(jb.linear(cantilever(fy=force)).displacement("B").uy)

    def check():
        np.testing.assert_allclose(list(pool.map(deflection, forces)), forces / 3, rtol=1e-12)

    with ThreadPoolExecutor(4) as pool:
        check()
        assert traced.count("direct_linear") == 1
        while background._jobs:
            check()
            time.sleep(0.6)
        forbid_interpreting(monkeypatch)
        check()


def girder(names, case="live", length=2.0):
    a, b, member = names
    section, supports = jb.Section(1, 100, 1, Mp=1), {a: "fixed", b: "roller"}
    loads = [jb.LineLoad(member, qy=-1, case=case)]
    return jb.Model({a: (0, 0), b: (length, 0)}, {member: jb.Member(a, b, section)}, supports, loads, title=member)


ANALYSES = {
    "linear": lambda model: jb.linear(model).to_dict()["members"],
    "combinations": lambda model: jb.combinations(model, jb.linear).to_dict()["envelope"]["members"],
    "shakedown": lambda model: jb.shakedown(model).to_dict()["residual"],
    "influence": lambda model: jb.influence(model, of={"member": model.title, "at": 1, "value": "M"}).subject[5:],
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_new_names_and_numbers_cost_nothing_and_a_new_layout_does(analysis, traced, monkeypatch):
    monkeypatch.setenv("JAXBEAM_COMPILE", "never")
    monkeypatch.setenv("JAXBEAM_NO_CACHE", "1")
    solvers = {"linear": "direct_linear", "combinations": "direct_combinations", "shakedown": "plane_shakedown"}
    solver = solvers.get(analysis, "_solve")
    assert list(ANALYSES[analysis](girder("ABC"))) == ["C"] and solver in traced
    traced.clear()
    assert list(ANALYSES[analysis](girder("ZYX", "snow", 3.0))) == ["X"] and not traced
    ANALYSES[analysis](dataclasses.replace(girder("ABC"), supports={"A": "fixed"}))
    assert solver in traced


def test_edits_of_a_model_share_the_trace_of_the_members_extremes(monkeypatch):
    traces, extremes = [], SeriesFields.extremes
    monkeypatch.setattr(SeriesFields, "extremes", lambda self: traces.append(None) or extremes(self))
    for spans, traced_so_far in ((2, 1), (3, 1), (9, 2)):
        nodes, section = {str(i): (i, 0) for i in range(spans + 1)}, jb.Section(1, 100, 1)
        members = {f"m{i}": jb.Member(str(i), str(i + 1), section, release=("start", "end")) for i in range(spans)}
        loads = [jb.LineLoad(f"m{i}", qy=-8 * (1 + i)) for i in range(spans)]
        state = jb.linear(jb.Model(nodes, members, dict.fromkeys(nodes, "pinned"), loads))
        assert [member.max.M for member in state.members.values()] == pytest.approx(range(1, spans + 1), rel=1e-12)
        assert len(traces) == traced_so_far


def test_an_error_in_a_combination_has_the_real_names():
    model = girder("ABC")
    one_way = dataclasses.replace(model, supports=model.supports | {"B": jb.Support(one_way="+uy")})
    with pytest.raises(jb.ModelError, match='node "B"'):
        jb.combinations(one_way, jb.buckling)


def test_a_first_answer_and_what_follows_it_compile_nothing():
    compilations = []

    def listen(event, *_, **__):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        state = jb.linear(girder("ABC"))
        state.to_dict(), state.along("C", [0.1, 0.2]), state.members["C"].max, state.plot(), state._repr_html_()
        assert not compilations
        jnp.arange(17.0) * 2
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


# The stand-in for the compiler never answers, so whatever waited for it would hang.
STUCK = """
import pathlib, sys, threading, time
import jaxbeam as jb
from jaxbeam.runtime import background

background.WORKER = pathlib.Path(sys.argv[1])
def tip(force):
    members = {"AB": jb.Member("A", "B", jb.Section(1, 1, 1))}
    model = jb.Model({"A": (0, 0), "B": (1, 0)}, members, {"A": "fixed"}, [jb.NodalLoad("B", fy=force)])
    return jb.linear(model).displacement("B").uy
def started():
    while not (workers := [job._worker for job in list(background._jobs) if job._worker]):
        time.sleep(0.01)
    print(workers[0].pid, flush=True)
"""
ENDINGS = {
    "the end, while lowering": "[tip(1.0) for _ in range(9)]; started()",
    "the end, while compiling": "[tip(1.0) for _ in range(9)]; started(); time.sleep(3)",
    "Ctrl-C in a call": "threading.Thread(target=started).start(); os.environ['JAXBEAM_COMPILE'] = 'always'; tip(1.0)",
    "Ctrl-C in a sweep": "threading.Thread(target=started).start(); jb.sweep(tip, {'force': [1.0] * 9000})",
}


@pytest.mark.skipif(os.name == "nt", reason="Windows has other signals")
@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_waits_for_the_compiler_and_it_dies_with_the_process(ending, tmp_path):
    (stuck := tmp_path / "stuck.py").write_text("import sys, time; sys.stdin.buffer.read(); time.sleep(900)")
    code = f"import os, signal; signal.signal(signal.SIGINT, signal.default_int_handler){STUCK}{ENDINGS[ending]}"
    with subprocess.Popen([sys.executable, "-c", code, stuck], stdout=-1, stderr=-1, text=True) as process:
        worker = int(process.stdout.readline())
        if interrupted := ending.startswith("Ctrl-C"):
            process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert (process.returncode, errors[-18:]) == ((-signal.SIGINT, "KeyboardInterrupt\n") if interrupted else (0, ""))
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_wait_says_what_it_is_for_to_a_terminal_alone(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(program.progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    Program(lambda x: (time.sleep(1) or [x], None), [((), np.dtype(float))])(1.0)
    shown = capsys.readouterr().err
    assert ("jaxbeam: tracing" in shown and shown.endswith(" \r")) if is_terminal else not shown
