"""Runs work on a backend, and turns what goes wrong on a GPU into an error that says how to mend it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from gpupricer.backends.backend import Backend, activated
from gpupricer.backends.probe import gpu_fault
from gpupricer.backends.selector import HOST
from gpupricer.errors import BackendError, IncompleteGpuError, is_gpu_fault

_RUNNING_ON = ContextVar("running_on", default=HOST)


def current_backend() -> Backend:
    """That of the innermost `running_on`, for a model that must run paths of its own while it is being set up."""
    return _RUNNING_ON.get()


@contextmanager
def running_on(backend: Backend) -> Iterator[None]:
    """Overflow is not trapped, since it surfaces as a figure that is not finite, which the caller refuses."""
    token = _RUNNING_ON.set(backend)
    try:
        with activated(backend), np.errstate(all="ignore"):
            yield
    except Exception as error:
        if backend.name != "cupy" or not is_gpu_fault(error):
            raise
        # Trying CuPy's own operations compiles some twenty kernels, so it waits until there is a fault to explain.
        if not type(error).__name__.startswith("CUDA") and (fault := gpu_fault(backend.device.id, fuse=False)):
            raise IncompleteGpuError(fault) from error
        # After a fault on the device nothing more can run in this process, so the book stops here.
        raise BackendError(f"the GPU failed ({error}): restart the process, and run gpupricer doctor") from error
    finally:
        _RUNNING_ON.reset(token)
