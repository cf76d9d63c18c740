"""The ``fastarray`` command."""

import os
import sys
from collections.abc import Sequence

from fastarray.cli import commands, messages
from fastarray.cli.arguments import build_parser
from fastarray.errors import InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED, BROKEN_PIPE = 2, 3, 130, 141


def _drop_unwritten_output() -> None:
    """Python would otherwise complain again, and change the status, when it flushes at exit."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name; by default, those of the process.

    Returns
    -------
    int
        The exit status: 0, 2 for bad input, or 3 for a fit that did not converge.
    """
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return BAD_INPUT if stop.code else 0
    try:
        with messages.showing_warnings() as arguments.warnings:
            return 0 if getattr(commands, arguments.command)(arguments) else NOT_CONVERGED
    except KeyboardInterrupt:
        print("fastarray: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        return BROKEN_PIPE
    except (InputError, OSError, MemoryError) as error:
        messages.show_error(error)
        return BAD_INPUT
    finally:
        _drop_unwritten_output()
