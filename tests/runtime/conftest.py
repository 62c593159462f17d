import pytest

from jaxbeam.runtime import compiling, program


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Each test starts as a user's new process does, with an empty store."""
    monkeypatch.setenv("JAXBEAM_CACHE", str(folder := tmp_path / "cache"))
    monkeypatch.delenv("JAXBEAM_COMPILE", raising=False)
    monkeypatch.setattr(program, "WORTH_COMPILING", 0.0)
    compiling.forget()
    return folder


@pytest.fixture
def traced(monkeypatch):
    """The names of the programs that are traced from now on."""
    names, trace = [], program.Program._trace

    def spy(self):
        with self._lock:
            names.extend([self.name] * (self._traced is None))
            return trace(self)

    monkeypatch.setattr(program.Program, "_trace", spy)
    return names
