"""The command line."""

import argparse
import contextlib
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxbeam
from jaxbeam.analyses.result import Result
from jaxbeam.report.csv_text import csv_lines
from jaxbeam.report.text import format_result
from jaxbeam.report.writing import replacing


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 if solved, 1 if the model or the analysis failed, and 2 if the command is wrong."""
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except jaxbeam.JaxbeamError as error:
        print(f"jaxbeam: {type(error).__name__}: {error}", file=sys.stderr)
        if isinstance(error, jaxbeam.PathError) and error.path is not None:
            print(f"\nThe path so far:\n\n{format_result(error.path)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _run(options: argparse.Namespace) -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxbeam.UnstableWarning)
        result = jaxbeam.run(options.file, dict(options.set))
    for warning in caught:
        print(f"jaxbeam: warning: {warning.message}", file=sys.stderr)
    _print(json.dumps(result.to_dict(), indent=2) if options.json else format_result(result))
    if options.plot:
        _save_plot(result, options.plot)
    return 0


def _sweep(options: argparse.Namespace) -> int:
    from jaxbeam.files.file_sweep import sweep_file

    for source in (options.file, options.designs):
        if options.results and options.results.exists() and source.exists() and options.results.samefile(source):
            raise jaxbeam.JaxbeamError(f"the results would replace {source}. Give -o another name.")
    with _cluster(options.scheduler) as client:
        columns = sweep_file(options.file, options.designs, options.output, store=options.store, executor=client)
    if options.results:
        with replacing(options.results) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            file.writelines(csv_lines(columns))
    else:
        _print("".join(csv_lines(columns)).removesuffix("\n"))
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbeam", description=jaxbeam.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxbeam {jaxbeam.__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    about = "solve a model file by the analysis that it names"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument("file", metavar="FILE", help="a model in TOML or JSON")
    run.add_argument("--json", action="store_true", help="print the result as JSON instead of tables")
    run.add_argument(
        "--plot", metavar="IMAGE", type=_image, help="draw the result in a PNG, SVG or PDF file, or a path in a GIF"
    )
    run.add_argument(
        "--set", metavar="NAME=VALUE", type=_setting, action="append", default=[], help="change one of its parameters"
    )
    run.set_defaults(command=_run)

    about = "solve a model file for each row of a table of its parameters"
    sweep = commands.add_parser("sweep", help=about, description=about)
    sweep.add_argument("file", metavar="FILE", type=Path, help="a model with a [parameters] table")
    sweep.add_argument("designs", metavar="DESIGNS", type=Path, help="a CSV file, with parameters' names as its header")
    sweep.add_argument("-o", "--results", metavar="CSV", type=_writable, help="the file to write; by default, print")
    sweep.add_argument(
        "--output",
        metavar="KEY",
        nargs="+",
        action="extend",
        help="keys of the result as `run --json` prints it, such as displacements.B.uy",
    )
    sweep.add_argument("--store", metavar="FOLDER", help="keep finished chunks here, so that the command can resume")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    sweep.set_defaults(command=_sweep)
    return parser


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text} must be a name, an equals sign and a number") from None


def _writable(name: str) -> Path:
    """Refuse now what would fail after the analysis."""
    path = Path(name)
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{name} is a folder")
    return path


def _image(name: str) -> Path:
    if Path(name).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".gif"):
        raise argparse.ArgumentTypeError(f"{name} must end in .png, .svg, .pdf, .jpg or .gif")
    return _writable(name)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _save_plot(result: Result, path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    if path.suffix.lower() != ".gif":
        with replacing(path) as partial:
            result.plot().savefig(partial, dpi=130)
    elif isinstance(result, jaxbeam.Path):
        result.animate(path)
    else:
        raise jaxbeam.JaxbeamError("only an equilibrium_path makes a GIF. Ask for a .png, .svg or .pdf file.")
