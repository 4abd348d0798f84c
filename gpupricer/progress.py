"""The progress bar."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

from gpupricer.errors import InputError
from gpupricer.spec import shown

# True for a bar on standard error, or a function that is told the share of the work done, from 0 to 1.
Progress: TypeAlias = Callable[[float], None] | bool | None

# A run shorter than this shows no bar, and does not pay for importing one.
_QUIET_SECONDS = 0.5


@contextmanager
def reporting(progress: Progress) -> Iterator[Callable[[float], None]]:
    """A function to tell of the share done. What it passes on never falls."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress = {shown(progress)} is not valid: give True, or a function of the share done")
    started, highest = time.monotonic(), 0.0
    bar: Any = None
    with ExitStack() as stack:

        def report(share: float) -> None:
            nonlocal bar, highest
            highest = min(max(highest, share), 1.0)
            if callable(progress):
                progress(highest)
            elif progress and time.monotonic() - started > _QUIET_SECONDS:
                bar = bar or stack.enter_context(_new_bar())
                bar.update(bar.task_ids[0], completed=highest)

        yield report


def _new_bar() -> Any:
    from rich.console import Console
    from rich.progress import Progress as Bar

    bar = Bar(console=Console(file=sys.stderr), transient=True, redirect_stdout=False, redirect_stderr=False)
    bar.add_task("pricing", total=1.0)
    return bar
