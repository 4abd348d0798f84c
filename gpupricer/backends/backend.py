"""Where arrays live and how kernels run there."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpupricer.arrays import Array, Namespace

# A NumPy array of this many stays in cache. A dozen temporaries of the larger size take 400 MB of a device.
_NUMPY_ELEMENTS, _DEVICE_ELEMENTS = 2**15, 2**22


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

    def _activate(self) -> AbstractContextManager[Any]:
        """CuPy allocates on the current device whatever `device=` says, so all work happens inside this."""
        if self.name != "cupy":
            return nullcontext()
        import cupy

        # A fresh object each time: one Device cannot be entered by two threads.
        device: AbstractContextManager[Any] = cupy.cuda.Device(self.device.id)
        return device

    @cached_property
    def _multiprocessors(self) -> int:
        return int(self.device.attributes["MultiProcessorCount"])

    def _blocked(self, width: int) -> int:
        """How many rows of this width eager code should take at a time: in NumPy's cache, or a GPU's memory."""
        return max((_NUMPY_ELEMENTS if self.name == "numpy" else _DEVICE_ELEMENTS) // width, 1)

    @cached_property
    def _tables(self) -> dict[Callable[[int], NDArray[Any]], tuple[int, Array]]:
        return {}

    def _table(self, make: Callable[[int], NDArray[Any]], size: int) -> Array:
        """`make(size)` on the device. The last table of each kind stays there, so that it is sent once."""
        if make not in self._tables or self._tables[make][0] != size:
            table = make(size)
            self._tables[make] = size, self._to_device(table, table.dtype)
        return self._tables[make][1]

    def _free_bytes(self) -> int:
        """The GPU memory still to be had, counting what CuPy's pool holds in reserve. It does not wait."""
        import cupy

        pool = cupy.get_default_memory_pool()
        free = int(self.device.mem_info[0] + pool.free_bytes())
        return min(free, int(pool.get_limit() - pool.used_bytes())) if pool.get_limit() else free

    def _to_device(self, values: Any, dtype: DTypeLike = "float64") -> Array:
        return self.xp.asarray(np.asarray(values, dtype=dtype, order="C"), device=self.device)

    def _to_host(self, array: Array) -> NDArray[Any]:
        """Copy an array back, waiting for the device."""
        if isinstance(array, np.ndarray | np.generic):
            return np.asarray(array)
        if self.name == "cupy":
            return np.asarray(array.get())
        return np.from_dlpack(array, device="cpu")
