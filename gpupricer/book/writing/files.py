"""Files that are written whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpupricer.errors import InputError


def check_writable(path: Path) -> None:
    """Called before pricing, so that no work is lost to a mistyped folder."""
    target = path.resolve()
    if (
        target.is_dir()
        or not os.access(target if is_stream(path) else target.parent, os.W_OK)
        or not target.parent.is_dir()
    ):
        raise InputError(
            f"the output {str(path)!r} cannot be written: give a file in a folder that exists and is writable"
        )


def is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once it is complete."""
    target = path.resolve()
    draft = path if is_stream(path) else target.with_name(f".{os.urandom(6).hex()}{target.suffix}")
    try:
        yield draft
        if draft != path:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"the output {str(path)!r} could not be written ({error.strerror}): choose another") from None
    finally:
        if draft != path:
            draft.unlink(missing_ok=True)
