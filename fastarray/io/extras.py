"""The optional libraries that read and write binary formats."""

import importlib
from typing import Any

from fastarray.errors import InputError


def import_extra(module: str, extra: str, path: object, action: str = "Reading") -> Any:
    """Import a module that `path` needs, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        # The name on PyPI belongs to another project, so the advice must not lead there.
        raise InputError(
            f"{action} {path} needs the {extra!r} extra, which provides {module}. In your clone "
            f'of fastarray, run: pip install ".[{extra}]"'
        ) from None
