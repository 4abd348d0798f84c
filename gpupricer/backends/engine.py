"""Runs kernel functions over ranges of paths on one backend: fused where it can be, else eagerly."""

import time
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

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
        self._fused: dict[Any, _Fused] = {}
        self._fallback: str | None = None

    @property
    def receipt(self) -> Receipt:
        return Receipt(self.backend.name, self.backend.fuse and not self._fallback, self._fallback)

    def buffer(self, rows: int, width: int, paths: int) -> Array:
        """Space for rows of values for each path of each job. Whole blocks are written, so it is padded."""
        xp, shape = self.backend.xp, (self.program.jobs, rows, width, padded(paths))
        return xp.zeros(shape, dtype=self._reals.dtype, device=self.backend.device)

    def run(self, function: KernelFunction, paths: int, work: int, **arguments: Any) -> Array:
        """Queue the first so many paths with no wait. The Gram matrices, if any, stay on the device."""
        sums, runner = PairwiseSum(), self._runner(function, arguments)
        for span in self._pacer(runner, paths, work):
            gram = runner(span.start, span.length, arguments)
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
        sums, runner = PairwiseSum(), self._runner(function, arguments)
        pacer = self._pacer(runner, count, work)
        for span in pacer:
            started = time.perf_counter()
            try:
                sums.add(span.size, self.backend._to_host(runner(first + span.start, span.length, arguments)))
            except MemoryError:
                if not pacer.retry_smaller(span):
                    raise
            else:
                pacer.record(span, time.perf_counter() - started)
                progress(span.length)
        total: HostArray = sums.total()
        return total

    def _pacer(self, runner: "_Runner", count: int, work: int) -> Pacer:
        jobs, on_gpu = self.program.jobs, self.backend.name == "cupy"
        size = (_FIRST_GPU_LAUNCH if on_gpu else _FIRST_CPU_LAUNCH) / (work * jobs)
        if isinstance(runner, _Fused):
            room = self._free_bytes / 8 if on_gpu else _CPU_SUMS_BYTES
            largest = BLOCK * room / (8 * max(runner.kernel.pairs, 1) * jobs)
            return Pacer(count, LAUNCH_SECONDS, first=size, filling=self.backend._filling / jobs, largest=largest)
        # Eager code takes the jobs one by one. On a GPU its time goes on launching, until arrays are long.
        filling, largest = (2**18, self._free_bytes / (8 * _EAGER_TEMPORARIES)) if on_gpu else (2**15, 2**18)
        return Pacer(count, LAUNCH_SECONDS, first=size / 16, filling=filling, largest=largest)

    @cached_property
    def _free_bytes(self) -> int:
        return self.backend._free_bytes()

    def _runner(self, function: KernelFunction, arguments: Mapping[str, Any]) -> "_Runner":
        backend, program = self.backend, self.program
        if backend.fuse and (key := (function, argument_types(arguments))) not in self._fused:
            kernel = fuse(backend.name, function, program.layout, key[1], program.dtype)
            if isinstance(kernel, str):
                self._fallback = kernel
            else:
                self._fused[key] = _Fused(backend, kernel, self._reals, backend._to_device(program.integers, "uint64"))
        if backend.fuse and key in self._fused:
            return self._fused[key]
        return partial(run_eagerly, backend, program, self._reals, function)


# Takes the first path, the count and the arguments, and gives the Gram matrices summed over the blocks, if any.
_Runner: TypeAlias = Callable[[int, int, Mapping[str, Any]], Array]


class _Fused:
    def __init__(self, backend: Backend, kernel: Kernel, reals: Array, integers: Array) -> None:
        self._backend, self.kernel, self._jobs = backend, kernel, reals.shape[0]
        self._data = dict([*buffer_values("reals", reals), *buffer_values("integers", integers)])
        self._entries = backend._to_device(kernel.gram_entries.ravel(), "int64")

    def __call__(self, first: int, count: int, arguments: Mapping[str, Any]) -> Array:
        xp, kernel, blocks = self._backend.xp, self.kernel, padded(count) // BLOCK
        sums = xp.empty((self._jobs, blocks, kernel.pairs), dtype=xp.float64, device=self._backend.device)
        values = {"sums": sums, "first": first, "count": count, "blocks": blocks, **self._data}
        for name, value in arguments.items():
            values.update([(name, value)] if isinstance(value, int) else buffer_values(name, value))
        kernel.launch(self._jobs * blocks, self._backend.threads, values)
        if not kernel.pairs:
            return None
        return xp.reshape(
            xp.take(sum_blocks(xp, sums), self._entries, axis=1), (self._jobs, *kernel.gram_entries.shape)
        )
