"""The command line. Results go to standard output and messages to standard error."""

import gc
import os
import sys
from collections.abc import Sequence

from gpupricer.cli.signals import stopping_on_signals
from gpupricer.cli.streams import guarded_streams

OK, SOME_FAILED, WRONG_CALL = 0, 1, 2


def main(arguments: Sequence[str] | None = None) -> None:
    # Start-up counts for a single trade. Importing makes no garbage worth looking for, and we use no plugin.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    gc.disable()
    with stopping_on_signals(), guarded_streams(reader_gone=SOME_FAILED, unwritable=WRONG_CALL):
        from gpupricer.cli.commands import run

        gc.freeze()
        gc.enable()
        run(sys.argv[1:] if arguments is None else arguments)
