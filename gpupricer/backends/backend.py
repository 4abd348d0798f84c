"""Where arrays live and how kernels run there."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpupricer.arrays import Array, Namespace

# A NumPy array of this many stays in cache. A dozen temporaries of the larger size take 400 MB of a device.
_NUMPY_ELEMENTS, _DEVICE_ELEMENTS = 2**16, 2**22


@dataclass(frozen=True)
class Backend:
    """An array namespace, a device in it, and whether path code is fused. Made by `get_backend`."""

    name: str
    xp: Namespace = field(repr=False)
    device: Any = None
    fuse: bool = False
    threads: int = 1
    # Why "auto" chose this backend.
    reason: str | None = field(default=None, compare=False)
    # Where "auto" chose a GPU: the CPU, for any work that the GPU turns out to lack a library for.
    _fallback: "Backend | None" = field(default=None, compare=False, repr=False)
    # What each result should say, where "auto" passed over a GPU that is there but does not work.
    _warning: str | None = field(default=None, compare=False, repr=False)
    # Whether a GPU gets even the work that is too small to pay.
    _takes_all: bool = field(default=False, repr=False)


def fallback_for(backend: Backend) -> Backend | None:
    return backend._fallback  # noqa: SLF001  # `Backend` is public, and this is no part of its interface.


def warning_from(backend: Backend) -> str | None:
    return backend._warning  # noqa: SLF001


def takes_all(backend: Backend) -> bool:
    return backend._takes_all or not backend.fuse  # noqa: SLF001


def taking_all(backend: Backend) -> Backend:
    """For parity, which must see the GPU's own answer to everything."""
    return replace(backend, _takes_all=True, _fallback=None)


def multiprocessors(backend: Backend) -> int:
    return int(backend.device.attributes["MultiProcessorCount"])


def float64_slowdown(device: Any) -> int:
    """How many times slower a GPU's arithmetic is in float64 than in float32."""
    return int(device.attributes["SingleToDoublePrecisionPerfRatio"])


def activated(backend: Backend) -> AbstractContextManager[Any]:
    """CuPy allocates on the current device whatever `device=` says, so all work happens inside this."""
    # A fresh object each time, since one Device cannot be entered by two threads.
    return type(backend.device)(backend.device.id) if backend.name == "cupy" else nullcontext()


def rows_per_block(backend: Backend, width: int) -> int:
    """How many rows of this width eager code should take at a time, to stay in NumPy's cache or a GPU's memory."""
    return max((_NUMPY_ELEMENTS if backend.name == "numpy" else _DEVICE_ELEMENTS) // width, 1)


def free_bytes(backend: Backend) -> int:
    """The GPU memory still to be had, counting what CuPy's pool holds in reserve. It does not wait."""
    import cupy

    pool = cupy.get_default_memory_pool()
    free = int(backend.device.mem_info[0] + pool.free_bytes())
    return min(free, int(pool.get_limit() - pool.used_bytes())) if pool.get_limit() else free


def to_device(backend: Backend, values: Any, dtype: DTypeLike = "float64") -> Array:
    return backend.xp.asarray(np.asarray(values, dtype=dtype, order="C"), device=backend.device)


def to_host(backend: Backend, array: Array) -> NDArray[Any]:
    """Copy an array back, waiting for the device."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    if backend.name == "cupy":
        return np.asarray(array.get())
    return np.from_dlpack(array, device="cpu")
