"""Where arrays live and how kernels run there."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpupricer.arrays import Array, Namespace
from gpupricer.fusion.kernel import BLOCK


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

    def _activate(self) -> AbstractContextManager[Any]:
        """CuPy allocates on the current device whatever `device=` says, so all work happens inside this."""
        if self.name != "cupy":
            return nullcontext()
        import cupy

        # A fresh object each time: one Device cannot be entered by two threads.
        device: AbstractContextManager[Any] = cupy.cuda.Device(self.device.id)
        return device

    @cached_property
    def _filling(self) -> int:
        """The paths that a fused kernel needs to give each core, or each multiprocessor of a GPU, a block."""
        return BLOCK * int(self.device.attributes["MultiProcessorCount"] if self.name == "cupy" else self.threads)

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
