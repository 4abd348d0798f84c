import gc
import os
import tempfile

import pytest
from hypothesis import settings

# Tests name the GPU when they want it, so that the rest are the same on every machine.
os.environ["GPUPRICER_BACKEND"] = "numpy"
# Test workers already take every core, so more BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The run's processes share their kernels, and leave the user's own cache alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _kernels = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["GPUPRICER_KERNEL_CACHE"] = _kernels.name
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and gives its exit status, standard output and standard error."""
    from gpupricer.cli import main

    def run(*arguments):
        words = [
            word
            for argument in arguments
            for word in (argument.split() if isinstance(argument, str) else [str(argument)])
        ]
        with pytest.raises(SystemExit) as stop:
            main(words)
        gc.unfreeze()
        return stop.value.code, *capsys.readouterr()

    return run
