"""Compiles a kernel function for a backend, and launches it."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.threads import share_out
from gpupricer.fusion import cuda, jit
from gpupricer.fusion.kernel import ArgumentTypes, KernelFunction, Trace, trace
from gpupricer.fusion.program import Layout

# Takes the work items, the CPU threads allowed and the checked value of each parameter.
Launcher: TypeAlias = Callable[[int, int, list[Any]], None]


class Kernel:
    def __init__(self, traced: Trace, launcher: Launcher) -> None:
        self.pairs, self.gram_entries, self._launcher = len(traced.pairs), traced.gram_entries, launcher
        self._parameters = [(name, np.dtype(dtype), pointer) for name, dtype, pointer in traced.parameters]

    def launch(self, items: int, threads: int, values: Mapping[str, Any]) -> None:
        """Neither ctypes nor CuPy looks at what a kernel is given, so this casts scalars and checks arrays."""
        checked = []
        for name, dtype, pointer in self._parameters:
            value = values[name]
            if pointer and (value.dtype != dtype or not value.flags.c_contiguous):
                raise TypeError(f"the kernel's {name} must be a contiguous array of {dtype}")
            checked.append(value if pointer else dtype.type(value))
        self._launcher(items, threads, checked)


def _on_cpu(traced: Trace) -> Launcher:
    function = jit.compile_kernel(traced)

    def launch(items: int, threads: int, values: list[Array]) -> None:
        raw = [value.ctypes.data if isinstance(value, np.ndarray) else int(value) for value in values]

        # Holding the arrays keeps them alive for a thread that outlasts a Ctrl-C.
        def work(begin: int, end: int, held: list[Array] = values) -> None:
            function(begin, end, *raw)

        share_out(work, items, threads)

    return launch


def _on_gpu(traced: Trace) -> Launcher:
    import cupy

    source = cuda.render(traced)
    kernel = cupy.RawKernel(source.text, cuda.KERNEL_NAME)
    kernel.compile()
    return lambda items, threads, values: kernel((items,), (source.threads,), tuple(values))


@lru_cache(maxsize=256)
def fuse(backend: str, function: KernelFunction, layout: Layout, arguments: ArgumentTypes, dtype: str) -> Kernel | str:
    """The kernel, or the reason there is none."""
    try:
        lowerings, build = (
            (cuda.LOWERINGS, _on_gpu) if backend == "cupy" else (jit.lowerings_for(jit.host_processor()), _on_cpu)
        )
        traced = trace(function, layout, arguments, dtype, lowerings)
        return Kernel(traced, build(traced))
    except MemoryError:
        raise
    except Exception as error:  # If the fault is in the function itself, running it eagerly will raise it.
        return f"{type(error).__name__}: {str(error).strip()[:300]}"
