"""Machine code kept between processes. It only saves time, so whatever is wrong with a file, the code is made again.

The code will be run, so a folder that anyone else could write to is not used.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

VARIABLE = "GPUPRICER_KERNEL_CACHE"
# Thousands of kernels. Past this, those that were used longest ago are removed.
MOST_BYTES = 2**27
_ENDING = ".kernel"
_DIGEST_BYTES = hashlib.sha256().digest_size


def private_folder() -> Path:
    """Raises `OSError`, saying why, if there is none."""
    if (given := os.environ.get(VARIABLE)) == "":
        raise OSError(f"{VARIABLE} is empty")
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not (given or os.path.isabs(caches)):
        raise OSError("there is no home folder")
    folder = Path(given or os.path.join(caches, "gpupricer"))
    # Windows has no owner or mode to read here, and keeps only a user's profile private unasked.
    if not hasattr(os, "geteuid") and not folder.resolve().is_relative_to(Path(os.path.expanduser("~")).resolve()):
        raise OSError(f"{folder} is outside this user's profile, where others may be able to write")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()):
        raise OSError(f"{folder} is not this user's alone to write to")
    return folder


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def remembered(key: bytes, make: Callable[[], bytes]) -> bytes:
    """`key` must hold all that the code depends on."""
    try:
        path = private_folder() / (hashlib.sha256(key).hexdigest() + _ENDING)
    except OSError:
        return make()
    if (code := _read(path)) is None:
        code = make()
        with suppress(OSError):
            _write(path, code)
            _trim(path.parent)
    return code


def _seal(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            is_ours, seal, code = _is_private(os.fstat(file.fileno())), file.read(_DIGEST_BYTES), file.read(MOST_BYTES)
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return code if is_ours and seal == _seal(path, code) else None


def _write(path: Path, code: bytes) -> None:
    """Another process sees the whole file or none. A draft that a killed one leaves is trimmed in its turn."""
    draft = path.with_stem(os.urandom(16).hex())
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(_seal(path, code) + code)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    files = [(path.stat(), path) for path in folder.glob(f"*{_ENDING}")]
    held = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        if (held := held + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)
