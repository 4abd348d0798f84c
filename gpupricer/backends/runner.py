"""Runs kernel functions over ranges of paths on one backend: fused where it can be, else eagerly."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from gpupricer.arrays import Array, HostArray
from gpupricer.backends.backend import Backend, float64_slowdown, free_bytes, multiprocessors, to_device, to_host
from gpupricer.backends.eager import GPU_SPAN, run_eagerly
from gpupricer.backends.fused import Counters, Kernel, Launch, fuse
from gpupricer.backends.interpreter import interpret
from gpupricer.backends.pacing import LAUNCH_SECONDS, Pacer, Span, padded
from gpupricer.fusion import JobBatch
from gpupricer.fusion.kernel import KernelFunction, Transform, argument_types, buffer_values
from gpupricer.numerics.pairwise import PairwiseSum
from gpupricer.progress import tell

# Draws in a launch made before any was timed. The GPU's figure allows for a slow card in float64.
_FIRST_CPU_LAUNCH, _FIRST_GPU_LAUNCH = 2**24, 2**28
# On the CPU the sums of a launch stay this small, so memory does not grow with the path count.
_CPU_SUMS_BYTES = 2**21
# A GPU's may take this share of its free memory.
_GPU_SUMS_SHARE = 1 / 8
# Eager NumPy is about this much slower than a kernel. It takes the jobs one by one, on spans of paths in this range.
_EAGER_SLOWDOWN, _EAGER_CPU_SPANS = 16, (2**15, 2**18)
# Roughly the float64 temporaries that eager code holds for each path.
_EAGER_TEMPORARIES = 512
# The threads that keep one multiprocessor busy, and those that keep all of the largest card's busy.
_THREADS_PER_MULTIPROCESSOR, _THREADS_PER_CARD = 512, 2**17
# A GPU thread takes more paths until it has made this many draws, beside which adding up its sums costs little.
_DRAWS_PER_THREAD, _MOST_PASSES = 256, 16
# CUDA sets aside a thread's local memory for all the threads that a card can hold. Tapes may take this share so.
_GPU_TAPE_SHARE = 1 / 4
_LONG_RUN, _SLOW_FLOAT64 = 10.0, 16
# By device.
_float64_seconds: defaultdict[int, float] = defaultdict(float)


class Provenance(NamedTuple):
    """What really ran. `fallback` is why code that should have been fused was not."""

    backend: str
    fused: bool
    fallback: str | None


def passes_for(paths: int, work: int) -> int:
    """How many paths of a run each GPU thread takes: a power of two, and 1 where the run is narrow.

    That sets the order of the additions, so it depends on the run alone, and not on its launches, batch or card.
    """
    wanted = min(paths // _THREADS_PER_CARD, _DRAWS_PER_THREAD // max(work, 1), _MOST_PASSES)
    return 1 << max(wanted.bit_length() - 1, 0)


def _suggest_float32(gpu: Backend, seconds: float) -> None:
    """Once, when a card that is slow in float64 has spent long in it."""
    before = _float64_seconds[gpu.device.id]
    _float64_seconds[gpu.device.id] += seconds
    if before < _LONG_RUN <= before + seconds and (slowdown := float64_slowdown(gpu.device)) >= _SLOW_FLOAT64:
        tell(
            f"this GPU's arithmetic is {slowdown} times slower in float64 than in float32, so paths may be up to that "
            "much quicker with --dtype float32 (dtype=), whose rounding is far below a standard error"
        )


class KernelRunner:
    """A batch of jobs on a device. `work` is always the draws that one path of one job makes in the call.

    Gram matrices are shaped (jobs x replicas, groups, k, k), and accumulators (jobs x replicas, accumulators).
    """

    def __init__(self, backend: Backend, batch: JobBatch, replicas: int = 1, is_padded: bool = True) -> None:
        """`is_padded` says that any buffers have columns for whole blocks, as those from `buffer` do."""
        self.backend, self.batch, self._replicas, self._is_padded = backend, batch, replicas, is_padded
        self._rows, self._reals = batch.jobs * replicas, to_device(backend, batch.reals, batch.dtype)
        self._kernels: dict[Any, Kernel | None] = {}
        self._counters = Counters()
        self._fallback: str | None = None

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.backend.name, self.backend.fuse and not self._fallback, self._fallback)

    def buffer(self, rows: int, width: int, paths: int) -> Array:
        """Space for rows of values for each path of each job. Whole blocks are written, so it is padded."""
        xp, shape = self.backend.xp, (self.batch.jobs, rows, width, padded(paths))
        return xp.zeros(shape, dtype=self._reals.dtype, device=self.backend.device)

    def run(self, function: KernelFunction, paths: int, work: int, **arguments: Any) -> Array:
        """Queue the first so many paths with no wait. The Gram matrices, if any, stay on the device."""
        sums, kernel, passes = PairwiseSum(), self._kernel(function, arguments), passes_for(paths, work)
        for span in self._pacer(kernel, paths, work, passes, arguments):
            gram = self._launch(kernel or function, 0, span, passes, arguments)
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
        passes: int = 1,
    ) -> HostArray:
        """The Gram matrices of a function that writes to no buffer, over a part of a run or all of it."""
        sums, kernel = PairwiseSum(), self._kernel(function, arguments)
        pacer = self._pacer(kernel, count, work, passes, arguments)
        for span in pacer:
            started = time.perf_counter()
            try:
                gram = to_host(self.backend, self._launch(kernel or function, first, span, passes, arguments))
            except MemoryError:
                if not pacer.retry_smaller(span):
                    raise
            else:
                sums.add(span.size, gram)
                pacer.record(span, seconds := time.perf_counter() - started)
                if self.backend.name == "cupy" and self.batch.dtype == "float64":
                    _suggest_float32(self.backend, seconds)
                progress(span.length)
        total: HostArray = sums.total()
        return total

    def _pacer(self, kernel: Kernel | None, count: int, work: int, passes: int, arguments: Mapping[str, Any]) -> Pacer:
        backend, on_gpu = self.backend, self.backend.name == "cupy"
        size = (_FIRST_GPU_LAUNCH if on_gpu else _FIRST_CPU_LAUNCH) / (work * self._rows)
        if kernel:
            room, block = self._free_bytes * _GPU_SUMS_SHARE if on_gpu else _CPU_SUMS_BYTES, kernel.block(passes)
            filling = self._resident_threads * passes if on_gpu else backend.threads * block
            largest = block * room / (8 * max(kernel.sums(arguments), 1) * self._rows)
            return Pacer(count, LAUNCH_SECONDS, first=size, filling=filling / self._rows, largest=largest)
        if on_gpu:
            largest = min(GPU_SPAN, self._free_bytes / (8 * _EAGER_TEMPORARIES))
            return Pacer(count, LAUNCH_SECONDS, first=GPU_SPAN, filling=GPU_SPAN, largest=largest)
        fewest, most = _EAGER_CPU_SPANS
        return Pacer(count, LAUNCH_SECONDS, first=size / _EAGER_SLOWDOWN, filling=fewest, largest=most)

    @cached_property
    def _resident_threads(self) -> int:
        return multiprocessors(self.backend) * _THREADS_PER_MULTIPROCESSOR

    @cached_property
    def _free_bytes(self) -> int:
        return free_bytes(self.backend)

    def _kernel(self, function: KernelFunction, arguments: Mapping[str, Any]) -> Kernel | None:
        backend, batch = self.backend, self.batch
        if not backend.fuse:
            return None
        if (key := (function, argument_types(arguments))) not in self._kernels:
            if backend.name == "cupy" and isinstance(function, Transform):
                threads = multiprocessors(backend) * backend.device.attributes["MaxThreadsPerMultiProcessor"]
                room = self._free_bytes * _GPU_TAPE_SHARE / threads / self._reals.dtype.itemsize
                function = function.within(room)
            kernel = fuse(backend.name, function, batch.layout, key[1], batch.dtype)
            if isinstance(kernel, str):
                self._fallback = kernel
            self._kernels[key] = None if isinstance(kernel, str) else kernel
        return self._kernels[key]

    @cached_property
    def _values(self) -> dict[str, Any]:
        """What every launch is given."""
        integers = to_device(self.backend, self.batch.integers, "uint64")
        data = [*buffer_values("reals", self._reals), *buffer_values("integers", integers)]
        return dict(data, replicas=self._replicas)

    def _launch(
        self, code: Kernel | KernelFunction, first: int, span: Span, passes: int, arguments: Mapping[str, Any]
    ) -> Array:
        first, count = first + span.start, span.length
        if not isinstance(code, Kernel | Transform):
            how = self._replicas, self._is_padded
            return run_eagerly(self.backend, self.batch, self._reals, code, first, count, arguments, *how)
        values = {**self._values, "first": first, "count": count}
        for name, value in arguments.items():
            values.update([(name, value)] if isinstance(value, int) else buffer_values(name, value))
        if isinstance(code, Transform):
            return interpret(self.backend, self.batch, code, argument_types(arguments), values)
        values["blocks"] = blocks = -(-count // code.block(passes))
        return code.launch(Launch(self.backend.threads, self._rows, blocks, passes, self._counters), values)
