"""A name for a kernel that is known before it is traced, so that a later process can skip the tracing too."""

import io
import os
import pickle
import sys
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from gpupricer._version import IMPORTED_AT
from gpupricer.fusion.jobs import UserCode


class _OwnCodePickler(pickle.Pickler):
    """Pickle writes a class or a function as its name, which says what it does only if the code is ours."""

    def reducer_override(self, part: Any) -> Any:
        if part is FunctionType:  # The one such class that cannot be found by its name.
            return str, ("function",)
        is_named = isinstance(part, type | FunctionType)
        if isinstance(part, UserCode) or (is_named and part.__module__.split(".")[0] not in ("gpupricer", "builtins")):
            raise pickle.PicklingError
        return NotImplemented


def name_of(recipe: Any) -> bytes | None:
    """For all that a trace is made from. None if that holds a user's code, or ours has changed while it ran."""
    pickler = _OwnCodePickler(file := io.BytesIO())
    pickler.fast = True  # Equal parts are then written alike, whether or not they are one object.
    try:
        pickler.dump((sys.version, np.__version__, files := _source_files(), recipe))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return file.getvalue() if files else None


@cache
def _source_files() -> str:
    """Each one's path, size and last change. Empty if they are not plain files, or one is newer than the import."""
    found = []
    for folder, _, names in os.walk(Path(__file__).parents[1]):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            found.append((path, status.st_size, max(status.st_mtime, status.st_ctime)))
    return repr(sorted(found)) if found and all(changed < IMPORTED_AT for *_, changed in found) else ""
