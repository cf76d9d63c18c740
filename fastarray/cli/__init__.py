"""The ``fastarray`` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from fastarray.cli.arguments import build_parser
from fastarray.errors import InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED, BROKEN_PIPE = 2, 3, 130, 141


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"fastarray: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    from fastarray.cli import commands

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            return 0 if getattr(commands, arguments.command)(arguments) else NOT_CONVERGED
    except (InputError, MemoryError) as error:
        print(f"fastarray: error: {error or 'Out of memory.'}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("fastarray: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python would otherwise complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
