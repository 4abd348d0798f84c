"""The choice of backend."""

from typing import Any

import numpy as np

from gpupricer.backends.backend import Backend


def get_backend(backend: Any = None, *, fuse: bool = True, threads: int | None = None, device: Any = None) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if backend is None or isinstance(backend, str):
        return Backend("numpy", np, "cpu", fuse, threads or 2)
    return Backend(backend.__name__, backend, device)
