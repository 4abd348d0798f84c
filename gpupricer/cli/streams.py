"""Standard output that cannot be written is a plain error, and standard error that cannot is no error at all."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any, TextIO

_WRITE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF)


def _discard(stream: TextIO) -> None:
    """Send the stream nowhere. Python would otherwise complain again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Messages:
    """Standard error, which falls silent if its terminal goes, so that the results still reach their file."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            _discard(self._stream)
        return len(text)

    def flush(self) -> None:
        self.write("")


@contextmanager
def guarded_streams(reader_gone: int, unwritable: int) -> Iterator[None]:
    """The arguments are the exit statuses for a closed pipe and for any other fault of standard output."""
    with redirect_stderr(_Messages(sys.stderr or io.StringIO())):
        try:
            try:
                yield
            finally:
                if sys.stdout:
                    sys.stdout.flush()
        except OSError as error:
            # Windows calls a closed pipe an invalid argument.
            is_closed = isinstance(error, BrokenPipeError) or (error.errno == errno.EINVAL and sys.platform == "win32")
            if error.filename or not (is_closed or error.errno in _WRITE_FAULTS):
                raise
            _discard(sys.stdout)
            if is_closed:
                sys.exit(reader_gone)
            print(
                f"gpupricer: standard output could not be written ({error.strerror}): send it elsewhere",
                file=sys.stderr,
            )
            sys.exit(unwritable)
