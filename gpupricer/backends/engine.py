"""Runs kernel functions over ranges of paths on one backend: fused where it can be, else eagerly."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gpupricer.arrays import Array, HostArray
from gpupricer.backends.backend import Backend
from gpupricer.backends.eager import run_eagerly
from gpupricer.backends.fused import Kernel, fuse
from gpupricer.backends.pacing import Pacer, padded
from gpupricer.fusion.kernel import BLOCK, KernelFunction, argument_types, buffer_values
from gpupricer.fusion.program import Program
from gpupricer.numerics.pairwise import PairwiseSum, sum_blocks

# Short enough for Ctrl-C and a display watchdog, long enough to hide the wait between launches.
LAUNCH_SECONDS = 0.15
# Draws in a launch made before any was timed. The GPU's figure allows for a slow card in float64.
_FIRST_CPU_LAUNCH, _FIRST_GPU_LAUNCH = 2**24, 2**28
# On the CPU the sums of a launch stay this small, so memory does not grow with the path count.
_CPU_SUMS_BYTES = 2**21
# Roughly the float64 temporaries that eager code holds for each path.
_EAGER_TEMPORARIES = 512


class Receipt(NamedTuple):
    """What really ran. `fallback` is why code that should have been fused was not."""

    backend: str
    fused: bool
    fallback: str | None


class Engine:
    """A program on a device. `work` is always the draws that one path of one job makes in the call."""

    def __init__(self, backend: Backend, program: Program) -> None:
        self.backend, self.program = backend, program
        self._reals = backend._to_device(program.reals, program.dtype)
        self._integers = backend._to_device(program.integers, "uint64")
        self._kernels: dict[Any, tuple[Kernel, Array] | None] = {}
        self._fallback: str | None = None

    @property
    def receipt(self) -> Receipt:
        return Receipt(self.backend.name, self.backend.fuse and not self._fallback, self._fallback)

    def buffer(self, rows: int, width: int, paths: int) -> Array:
        """Space for rows of values for each path of each job. Whole blocks are written, so it is padded."""
        xp, shape = self.backend.xp, (self.program.jobs, rows, width, padded(paths))
        return xp.zeros(shape, dtype=self._reals.dtype, device=self.backend.device)

    def run(self, function: KernelFunction, count: int, work: int, **arguments: Any) -> Array:
        """Queue paths 0 to `count` with no wait. The Gram matrices, if any, stay on the device."""
        sums = PairwiseSum()
        for span in self._pacer(function, count, work, arguments):
            gram = self._launch(function, span.start, span.length, arguments)
            sums.add(span.size, 0 if gram is None else gram)
        return sums.total()

    def total(
        self,
        function: KernelFunction,
        first: int,
        count: int,
        work: int,
        arguments: Mapping[str, Any],
        progress: Callable[[int], None] = lambda paths: None,
    ) -> HostArray:
        """The Gram matrices, shaped (jobs, groups, k, k), of a function that writes to no buffer."""
        sums, pacer = PairwiseSum(), self._pacer(function, count, work, arguments)
        for span in pacer:
            started = time.perf_counter()
            try:
                sums.add(
                    span.size, self.backend._to_host(self._launch(function, first + span.start, span.length, arguments))
                )
            except MemoryError:
                if not pacer.retry_smaller(span):
                    raise
            else:
                pacer.record(span, time.perf_counter() - started)
                progress(span.length)
        total: HostArray = sums.total()
        return total

    def _pacer(self, function: KernelFunction, count: int, work: int, arguments: Mapping[str, Any]) -> Pacer:
        jobs, fused = self.program.jobs, self._kernel(function, arguments)
        size = (_FIRST_GPU_LAUNCH if self.backend.name == "cupy" else _FIRST_CPU_LAUNCH) / (work * jobs)
        if fused:
            room = self.backend._free_bytes() / 8 if self.backend.name == "cupy" else _CPU_SUMS_BYTES
            return Pacer(count, size, BLOCK * room / (8 * max(fused[0].pairs, 1) * jobs), LAUNCH_SECONDS)
        largest = self.backend._free_bytes() / (8 * _EAGER_TEMPORARIES) if self.backend.name == "cupy" else 2**18
        return Pacer(count, size / 16, largest, LAUNCH_SECONDS)

    def _kernel(self, function: KernelFunction, arguments: Mapping[str, Any]) -> tuple[Kernel, Array] | None:
        """The compiled kernel and its Gram entries on the device, or None where the function runs eagerly."""
        if not self.backend.fuse:
            return None
        key = function, argument_types(arguments)
        if key not in self._kernels:
            kernel = fuse(self.backend.name, function, self.program.layout, key[1], self.program.dtype)
            if isinstance(kernel, str):
                self._kernels[key], self._fallback = None, kernel
            else:
                self._kernels[key] = kernel, self.backend._to_device(kernel.gram_entries.ravel(), "int64")
        return self._kernels[key]

    def _launch(self, function: KernelFunction, first: int, count: int, arguments: Mapping[str, Any]) -> Array:
        xp, jobs, blocks = self.backend.xp, self.program.jobs, padded(count) // BLOCK
        fused = self._kernel(function, arguments)
        if fused is None:
            grams = run_eagerly(self.backend, self.program, self._reals, function, first, count, arguments)
            return None if grams is None else sum_blocks(xp, grams)

        kernel, entries = fused
        sums = xp.empty((jobs, blocks, kernel.pairs), dtype=xp.float64, device=self.backend.device)
        values = {"sums": sums, "first": first, "count": count, "blocks": blocks}
        for name, value in {"reals": self._reals, "integers": self._integers, **arguments}.items():
            values.update([(name, value)] if isinstance(value, int) else buffer_values(name, value))
        kernel.launch(jobs * blocks, self.backend.threads, values)
        if not kernel.pairs:
            return None
        return xp.reshape(xp.take(sum_blocks(xp, sums), entries, axis=1), (jobs, *kernel.gram_entries.shape))
