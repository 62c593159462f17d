"""The commands' arguments."""

import argparse
from pathlib import Path

import jaxbeam


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbeam", description=jaxbeam.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxbeam {jaxbeam.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    about = "solve a model file by the analysis that it names"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument("file", metavar="FILE", type=Path, help="a model in TOML or JSON")
    run.add_argument("--json", action="store_true", help="print the result as JSON instead of tables")
    run.add_argument(
        "--plot",
        metavar="IMAGE",
        type=_image,
        help="draw the result in a PNG, SVG or PDF file, or a path or a history in a GIF",
    )
    run.add_argument(
        "--set", metavar="NAME=VALUE", type=_setting, action="append", default=[], help="change one of its parameters"
    )
    run.add_argument("--report", metavar="HTML", type=_writable, help="write a page with the model, results and checks")
    run.add_argument("--view", metavar="HTML", type=_writable, help="write an interactive view in three dimensions")
    run.add_argument("--no-cache", action="store_true", help="neither read nor keep programs on disk")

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

    about = "write one of the bundled example files, or list them"
    example = commands.add_parser("example", help=about, description=about)
    example.add_argument("name", metavar="NAME", nargs="?")
    example.add_argument(
        "-o", "--output", metavar="FILE", type=_writable, help="by default, its own name in this folder"
    )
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
