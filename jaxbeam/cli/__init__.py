"""The command line."""

import sys
import warnings
from collections.abc import Sequence

from jaxbeam.cli.commands import COMMANDS
from jaxbeam.cli.parsing import parser
from jaxbeam.errors import FileWarning, JaxbeamError, PathError, UnstableWarning
from jaxbeam.report.text import format_result, printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 if solved, 1 if the model or the analysis failed, and 2 if the command is wrong."""
    options, warned = parser().parse_args(arguments), []

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            print(f"jaxbeam: warning: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show  # pyright: ignore[reportAttributeAccessIssue]
        for kind in (UnstableWarning, FileWarning):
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
