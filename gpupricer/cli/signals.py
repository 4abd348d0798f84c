"""Ctrl-C, SIGTERM and SIGHUP all stop the pricing, and none costs what was already priced."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
# By convention, the exit status is this plus the signal's number.
_SIGNALLED = 128
# Python drops an exception raised in a finaliser, so an alarm repeats the first signal at this interval.
_REMINDER_SECONDS = 2.0


@dataclass
class _Handler:
    first: int | None = None
    is_saving: bool = False
    # The handlers to put back.
    before: dict[int, Any] = field(default_factory=dict)

    def __call__(self, number: int, frame: object) -> None:
        is_repeat = self.first is not None
        self.first = self.first or number
        if not is_repeat and hasattr(signal, "setitimer"):
            self.before[signal.SIGALRM] = signal.signal(signal.SIGALRM, self)
            signal.setitimer(signal.ITIMER_REAL, _REMINDER_SECONDS, _REMINDER_SECONDS)
        is_stopping = self.is_saving or (is_repeat and sys.exception() is not None)
        # Supervisors and closing terminals often signal twice. Only a second Ctrl-C means "stop now".
        if not is_stopping or (is_repeat and number == signal.SIGINT):
            raise KeyboardInterrupt


_handler = _Handler()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `KeyboardInterrupt` on any of the signals, and then exit with that signal's status."""
    _handler.first, _handler.is_saving = None, False
    before = _handler.before = {}
    with suppress(ValueError):  # Only the main thread may handle signals.
        for number in _STOPPING:
            # One that is ignored stays so, as nohup intends.
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                before[number] = signal.signal(number, _handler)
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(_SIGNALLED + (_handler.first or signal.SIGINT))
    except SystemExit:
        if _handler.first:
            sys.exit(_SIGNALLED + _handler.first)
        raise
    finally:
        if _handler.first and hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in before.items():
            signal.signal(number, handler)


def finish_before_stopping() -> None:
    """From here on a signal only sets the exit status, since all that is left is to write the results."""
    _handler.is_saving = True
