"""Compiles a kernel function for a backend, and launches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array
from gpupricer.backends.threads import share_out
from gpupricer.fusion import cuda, jit
from gpupricer.fusion.kernel import ArgumentTypes, KernelFunction, Parameter, Trace, trace
from gpupricer.fusion.program import Layout

# Takes the work items, the CPU threads allowed and the checked value of each parameter.
Launcher: TypeAlias = Callable[[int, int, list[Any]], None]


@dataclass(frozen=True)
class Kernel:
    parameters: tuple[Parameter, ...]
    pairs: int
    gram_entries: NDArray[np.int64]
    launcher: Launcher

    def launch(self, items: int, threads: int, values: Mapping[str, Any]) -> None:
        self.launcher(items, threads, [_checked(parameter, values[parameter.name]) for parameter in self.parameters])


def _checked(parameter: Parameter, value: Any) -> Any:
    """Neither ctypes nor CuPy looks at what a kernel is given, so this does."""
    if not parameter.pointer:
        return np.dtype(parameter.dtype).type(value)
    if value.dtype != parameter.dtype or not value.flags.c_contiguous:
        raise TypeError(f"the kernel's {parameter.name} must be a contiguous array of {parameter.dtype}")
    return value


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
        lowerings, build = ({}, _on_gpu) if backend == "cupy" else (jit.lowerings_for(jit.host_processor()), _on_cpu)
        traced = trace(function, layout, arguments, dtype, lowerings)
        return Kernel(traced.parameters, len(traced.pairs), traced.gram_entries, build(traced))
    except MemoryError:
        raise
    except Exception as error:  # If the fault is in the function itself, running it eagerly will raise it.
        return f"{type(error).__name__}: {str(error).strip()[:300]}"
