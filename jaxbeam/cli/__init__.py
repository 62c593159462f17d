"""The command line."""

import io
import sys
import warnings
from collections.abc import Sequence

from jaxbeam.cli.commands import COMMANDS
from jaxbeam.cli.parsing import parser
from jaxbeam.errors import FileWarning, JaxbeamError, ModelWarning, PathError, UnstableWarning
from jaxbeam.report.text import format_result, printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 if solved, 1 if the model or the analysis failed, and 2 if the command is wrong."""
    _redirect_in_utf8()
    options, warned = parser().parse_args(arguments), []

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            print(f"jaxbeam: warning: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show  # pyright: ignore[reportAttributeAccessIssue]
        for kind in (UnstableWarning, ModelWarning, FileWarning):
            warnings.simplefilter("always", kind)
        try:
            return COMMANDS[options.command](options, warned)
        except JaxbeamError as error:
            print(f"jaxbeam: {type(error).__name__}: {printable(str(error))}", file=sys.stderr)
            if isinstance(error, PathError) and error.path is not None:
                print(f"\nThe path so far:\n\n{format_result(error.path)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130


def _redirect_in_utf8() -> None:
    """Python gives a file or a pipe the system's code page, which lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
