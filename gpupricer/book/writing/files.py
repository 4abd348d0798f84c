"""Files that are written whole or not at all."""

import errno
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpupricer.errors import InputError


def check_writable(path: Path) -> None:
    """Called before pricing, so that no work is lost to a mistyped folder, an illegal name or a file left open."""
    try:
        if not is_stream(path):
            _try_name(path.resolve())
        elif path.is_dir() or not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "it is a folder, or is not yours to write to")
    except (OSError, ValueError) as error:
        raise InputError(
            f"the output {str(path)!r} cannot be written ({getattr(error, 'strerror', error)}): "
            "give a plain name in a folder that exists and is writable, and close the file if it is open"
        ) from None


def _try_name(target: Path) -> None:
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
        Path(folder, target.name).touch()
        # After a colon Windows would write a hidden stream of another file, and to NUL nothing at all.
        if not os.listdir(folder) or (sys.platform == "win32" and ":" in target.name):
            raise OSError(errno.EINVAL, "its name is reserved")
    if sys.platform == "win32" and target.exists():
        target.open("r+b").close()  # There, a file that Excel has open cannot be replaced.


def is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


def save(path: Path, data: bytes | memoryview) -> None:
    """If the file cannot be written after all, the data go beside it, or else to the temporary folder."""
    try:
        with replacing(path) as draft:
            draft.write_bytes(data)
    except InputError as error:
        name = f"results-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}{path.suffix}"
        for folder in () if is_stream(path) else (path.resolve().parent, Path(tempfile.gettempdir())):
            try:
                with replacing(folder / name) as draft:
                    draft.write_bytes(data)
            except InputError:
                continue
            raise InputError(f"{str(error).rpartition(':')[0]}, so the results are in {folder / name}") from None
        raise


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
