"""The command line."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jaxbeam
from jaxbeam.analyses.result import Result
from jaxbeam.report.tables import format_result
from jaxbeam.report.writing import replacing


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 if solved, 1 if the model or the analysis failed, and 2 if the command is wrong."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxbeam.UnstableWarning)
            result = jaxbeam.run(options.file)
        for warning in caught:
            print(f"jaxbeam: warning: {warning.message}", file=sys.stderr)
        _print(json.dumps(result.to_dict(), indent=2) if options.json else format_result(result))
        if options.plot:
            _save_plot(result, options.plot)
    except jaxbeam.JaxbeamError as error:
        print(f"jaxbeam: {type(error).__name__}: {error}", file=sys.stderr)
        if isinstance(error, jaxbeam.PathError) and error.path is not None:
            print(f"\nThe path so far:\n\n{format_result(error.path)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbeam", description=jaxbeam.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxbeam {jaxbeam.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "solve a model file by the analysis that it names"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument("file", metavar="FILE", help="a model in TOML or JSON")
    run.add_argument("--json", action="store_true", help="print the result as JSON instead of tables")
    run.add_argument(
        "--plot", metavar="IMAGE", type=_image, help="draw the result in a PNG, SVG or PDF file, or a path in a GIF"
    )
    return parser


def _image(name: str) -> Path:
    """Refuse now what would fail after the analysis."""
    path = Path(name)
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".gif"):
        raise argparse.ArgumentTypeError(f"{name} must end in .png, .svg, .pdf, .jpg or .gif")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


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
