"""What each command does. It takes the parsed arguments and the warnings so far, and returns the exit status."""

import argparse
import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import jaxbeam
from jaxbeam.cli.starting import quickly
from jaxbeam.errors import unknown
from jaxbeam.files.model_file import ModelFile
from jaxbeam.files.writing import replacing, write_text
from jaxbeam.report.text import csv_lines, format_result, printable
from jaxbeam.results.result import Result


def examples() -> dict[str, Path]:
    """The bundled example files by name. A wheel has them inside the package, and a checkout beside it."""
    folder = next(parent / "examples" for parent in Path(__file__).parents[1:3] if (parent / "examples").is_dir())
    return {file.stem: file for file in sorted(folder.iterdir()) if file.suffix in (".toml", ".json", ".csv")}


def _run(options: argparse.Namespace, warned: list[str]) -> int:
    _keep_apart([options.plot, options.report, options.view], [options.file])
    if options.view:
        from jaxbeam.report.view import require_plotly

        require_plotly()
    with quickly(cached=not options.no_cache):
        file, before = ModelFile(options.file), len(warned)
        with file.naming():
            result = (analysis := file.analysis(dict(options.set))).solve()
        of_analysis = warned[before:]
        _print(json.dumps(result.to_dict(), indent=2) if options.json else format_result(result))
        if options.plot:
            _save_plot(result, options.plot)
        if options.report:
            _without_a_screen()
            from jaxbeam.report.page import page

            write_text(options.report, page(analysis, result, options.file.name, of_analysis))
        if options.view:
            result.view(options.view)
    return 0


def _example(options: argparse.Namespace, _warned: list[str]) -> int:
    known = examples()
    if options.name is None:
        _print("\n".join(f"{name:20}{_title(file)}" for name, file in known.items()))
        return 0
    source = known.get(Path(options.name).stem.lower())
    if source is None:
        raise jaxbeam.JaxbeamError(unknown("example", options.name, known))
    target, text = options.output or Path(source.name), source.read_text("utf-8")
    records = {target.with_name(file.name): file for file in known.values() if f'"{file.name}"' in text}
    contents = {path: file.read_bytes() for path, file in ({target: source} | records).items()}
    for path in (path for path, content in contents.items() if path.is_file() and path.read_bytes() != content):
        raise jaxbeam.JaxbeamError(f"{path} is there already, and differs. Move it, or give -o another name.")
    for path, content in contents.items():
        with replacing(path) as partial:
            partial.write_bytes(content)
        _print(str(path))
    return 0


def _title(file: Path) -> str:
    if file.suffix != ".csv":
        return jaxbeam.load(file).title
    return "A table of designs, for jaxbeam sweep" if "designs" in file.stem else "A record of an acceleration"


def _sweep(options: argparse.Namespace, _warned: list[str]) -> int:
    from jaxbeam.files.file_sweep import sweep_file

    _keep_apart([options.results], [options.file, options.designs])
    with _cluster(options.scheduler) as client:
        columns = sweep_file(options.file, options.designs, options.output, store=options.store, executor=client)
    if options.results:
        with replacing(options.results) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            file.writelines(csv_lines(columns))
    else:
        lines = (line.removesuffix("\n") for line in csv_lines(columns))
        _print("\n".join(map(printable, lines) if sys.stdout.isatty() else lines))
    failed, count = sum(map(bool, columns["error"])), len(columns["error"])
    if failed:
        print(f'jaxbeam: warning: {failed} of {count} designs failed. See the column "error".', file=sys.stderr)
    return int(failed == count)


def _cluster(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client

        return Client(address, set_as_default=False)
    except ImportError:
        raise jaxbeam.JaxbeamError('--scheduler needs Dask. Install jaxbeam with its extra "cluster".') from None
    except (OSError, ValueError) as error:
        raise jaxbeam.JaxbeamError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _keep_apart(outputs: list[Path | None], inputs: list[Path]) -> None:
    """No output may take the place of an input, or of another output."""
    taken = list(inputs)
    for output in filter(None, outputs):
        for other in taken:
            if output.resolve() == other.resolve() or (output.exists() and other.exists() and output.samefile(other)):
                raise jaxbeam.JaxbeamError(f"{output} would replace {other}. Give it another name.")
        taken.append(output)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _save_plot(result: Result, path: Path) -> None:
    _without_a_screen()
    if path.suffix.lower() != ".gif":
        with replacing(path) as partial:
            result.plot().savefig(partial, dpi=130)
    elif isinstance(result, jaxbeam.Path | jaxbeam.Pushover | jaxbeam.TimeHistory):
        result.animate(path)
    else:
        raise jaxbeam.JaxbeamError(
            "only an equilibrium_path, a pushover or a time_history makes a GIF. Ask for a .png, .svg or .pdf file."
        )


def _without_a_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


COMMANDS = {"run": _run, "sweep": _sweep, "example": _example}
