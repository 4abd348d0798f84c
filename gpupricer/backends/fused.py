"""Compiles a kernel function for a backend, and launches it."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.threads import share_out
from gpupricer.errors import GpuMemoryError
from gpupricer.fusion import UntraceableError, cuda, jit
from gpupricer.fusion.jobs import Layout
from gpupricer.fusion.kernel import BLOCK, ArgumentTypes, KernelFunction, Signature, Trace, trace
from gpupricer.fusion.llvm_sums import ACCUMULATOR_SPACE
from gpupricer.numerics.pairwise import sum_blocks
from gpupricer.progress import activity

# Up to this many operations a kernel takes under 64 kB of stack. On 200 assets its spilled registers take 570 kB.
_LONG = 2_500
# CUDA_ERROR_OUT_OF_MEMORY.
_OUT_OF_MEMORY = 2


class Counters:
    """Zeros on a GPU, in which a kernel counts its finished blocks. It leaves them 0, so they are cleared once."""

    _zeros: Array = None

    def at_least(self, size: int) -> Array:
        import cupy

        if self._zeros is None or self._zeros.size < size:
            self._zeros = cupy.zeros(size, dtype=np.uint32)
        return self._zeros


class Launch(NamedTuple):
    threads: int
    # One for each replica of each job, and the work items in each.
    rows: int
    blocks: int
    passes: int
    counters: Counters


class Kernel:
    """Compiled code. Neither ctypes nor CuPy looks at what a kernel is given, so this checks the arrays."""

    def __init__(self, signature: Signature) -> None:
        parameters, self._pairs, self._entries, self._accumulates = signature
        self._parameters = [(name, np.dtype(dtype) if pointer else None) for name, dtype, pointer in parameters]

    def sums(self, arguments: Mapping[str, Any]) -> int:
        """How many numbers each work item gives."""
        return int(arguments["accumulators"]) if self._accumulates else self._pairs

    def block(self, passes: int) -> int:
        """The paths in a work item, if each thread of a GPU takes `passes` of them."""
        raise NotImplementedError

    def launch(self, launch: Launch, values: dict[str, Any]) -> Array | None:
        """Gram matrices shaped (rows, groups, k, k) if there are features, or else the accumulators of each row."""
        raise NotImplementedError

    def _checked(self, values: Mapping[str, Any]) -> list[Any]:
        """Both take a Python int as 64 bits, which is the type of every parameter that is not an array."""
        for name, dtype in self._parameters:
            if dtype is not None and (values[name].dtype != dtype or not values[name].flags.c_contiguous):
                raise TypeError(f"the kernel's {name} must be a contiguous array of {dtype}")
        return [values[name] for name, _ in self._parameters]


class _CpuKernel(Kernel):
    def __init__(self, code: jit.MachineCode) -> None:
        super().__init__(code.signature)
        self._function, self._needs_stack = jit.function_of(code), code.operations > _LONG

    def block(self, passes: int) -> int:
        return BLOCK

    def launch(self, launch: Launch, values: dict[str, Any]) -> Array | None:
        sums = np.empty((launch.rows, launch.blocks, self.sums(values)))
        given = [sums, *self._checked(values)]
        raw = [value.ctypes.data if isinstance(value, np.ndarray) else value for value in given]

        # Holding the arrays keeps them alive for a thread that outlasts a Ctrl-C.
        def work(begin: int, end: int, held: list[Array] = given) -> None:
            totals = [_aligned(ACCUMULATOR_SPACE * sums.shape[-1])] if self._accumulates else []
            self._function(begin, end, *raw, *(each.ctypes.data for each in totals))

        share_out(work, launch.rows * launch.blocks, launch.threads, self._needs_stack)
        if self._accumulates:
            return sum_blocks(np, sums)
        return sum_blocks(np, sums).take(self._entries, axis=1) if self._pairs else None


def _aligned(size: int) -> Array:
    """Space for float64s that starts on a cache line."""
    space = np.empty(size + 8)
    return space[-space.ctypes.data // 8 % 8 :]


class _GpuKernel(Kernel):
    def __init__(self, traced: Trace) -> None:
        import cupy

        text, self._threads, parameters = cuda.render(traced)
        super().__init__(traced.signature._replace(parameters=tuple(parameters)))
        self._kernel = cupy.RawKernel(text, cuda.KERNEL_NAME)
        with activity("compiling a GPU kernel, which CuPy will keep for later runs", is_announced=True):
            _with_room(self._kernel.compile)

    def block(self, passes: int) -> int:
        return self._threads * passes

    def launch(self, launch: Launch, values: dict[str, Any]) -> Array | None:
        import cupy

        items, values["passes"] = launch.rows * launch.blocks, launch.passes
        if sums := self.sums(values):
            values["gram"] = cupy.empty((launch.rows, *((sums,) if self._accumulates else self._entries.shape)))
            values["sums"], values["arrivals"] = cupy.empty(items * sums), launch.counters.at_least(items)
        given = tuple(self._checked(values))
        _with_room(lambda: self._kernel((items,), (self._threads,), given))
        return values.get("gram")


def _with_room(call: Callable[[], None]) -> None:
    """Code and local memory are outside CuPy's pool, which may be holding what they need. Such a fault does no harm."""
    import cupy

    for is_last in (False, True):
        try:
            call()
            return
        except cupy.cuda.driver.CUDADriverError as error:
            if error.status != _OUT_OF_MEMORY:
                raise
            if is_last:
                raise GpuMemoryError(
                    "the GPU has too little free memory for a kernel's local space: free some, or use the backend numpy"
                ) from error
            cupy.get_default_memory_pool().free_all_blocks()


def fuse(backend: str, function: KernelFunction, layout: Layout, arguments: ArgumentTypes, dtype: str) -> Kernel | str:
    """The kernel, or the reason there is none. A compiler's fault is not remembered, since its cause may go."""
    try:
        return compiled(backend, function, layout, arguments, dtype)
    except (MemoryError, GpuMemoryError):
        raise
    except Exception as error:
        return _reason(error)


@lru_cache(maxsize=256)
def compiled(
    backend: str, function: KernelFunction, layout: Layout, arguments: ArgumentTypes, dtype: str
) -> Kernel | str:
    lowerings = cuda.LOWERINGS if backend == "cupy" else jit.lowerings_for(jit.host_processor())

    def traced() -> Trace:
        try:
            return trace(function, layout, arguments, dtype, lowerings)
        except MemoryError:
            raise
        except Exception as error:  # If the fault is in the function itself, running it eagerly will raise it.
            raise UntraceableError(_reason(error)) from error

    try:
        if backend == "cupy":
            return _GpuKernel(traced())
        with activity("compiling a CPU kernel"):
            return _CpuKernel(jit.compile_kernel((function, layout, arguments, dtype), traced))
    except UntraceableError as error:
        return str(error)


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, UntraceableError) else f"{type(error).__name__}: {str(error).strip()[:300]}"
