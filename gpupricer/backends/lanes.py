"""Runs a kernel function whose "paths" are separate problems, such as trades: one to a SIMD lane or a GPU thread.

Neighbouring lanes make a job. They run in lockstep, so each loop takes the most trips that any of them wants, and the
function must leave a lane alone on the trips that it did not ask for. A lane's results then depend on that lane only.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends.backend import Backend, fallback_for, free_bytes, multiprocessors, takes_all, to_device, to_host
from gpupricer.backends.eager import run_eagerly
from gpupricer.backends.fused import Counters, Kernel, Launch, fuse
from gpupricer.backends.pacing import LAUNCH_SECONDS, Pacer
from gpupricer.backends.selector import get_backend
from gpupricer.errors import IncompleteGpuError, InputError
from gpupricer.fusion import MAX_LANES, JobBatch, Table, jit
from gpupricer.fusion.kernel import BufferType, buffer_values
from gpupricer.fusion.llvm_sums import SUM_LANES
from gpupricer.progress import Report

# The working space of one launch. On the CPU it is small enough to stay in the last cache from one launch to the next,
# with narrower jobs where lanes are large, and a thread takes only so many jobs, which keeps Ctrl-C prompt.
# On a GPU it is a share of the free memory.
_CPU_BYTES, _JOBS_PER_THREAD, _GPU_SHARE = 2**23, 64, 1 / 4
# Eager code has one job, which is as wide as this much space allows.
_EAGER_BYTES = 2**28
# A GPU's thread is far slower than a core, so a launch pays only with this many lanes for each multiprocessor. It lasts
# at least as long as its longest lane, which at this much work should still be well inside a display's watchdog.
# Both are cautious guesses, so a launch that takes the last figure's seconds leaves the rest to the CPU.
_LANES_PER_MULTIPROCESSOR, _MOST_LANE_WORK, _SLOWEST_LAUNCH = 64, 2**19, 1.0


class LaneCall(NamedTuple):
    """`function(paths, (counts, constants), **buffers)` stores one row of `results` for each lane."""

    function: Callable[..., None]
    # Loop bounds, shaped (lanes, n). The function gets a `Table` of the largest in its job.
    counts: HostArray
    # What each lane reads, shaped (lanes, rows, width).
    terms: Mapping[str, HostArray]
    # The rows and the width of each buffer that a lane works in, and the width of its results.
    space: Mapping[str, tuple[int, int]]
    results: int
    # What all lanes share (see fusion/jobs.py). It holds no integers.
    constants: Any = ()
    # What the longest lane does, in nodes x steps of a grid in one dimension.
    work: float = 0

    @property
    def buffers(self) -> dict[str, tuple[int, int]]:
        return {**self.space, "results": (1, self.results)}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The rows and the width of all that a lane reads or writes."""
        return {name: terms.shape[1:] for name, terms in self.terms.items()} | self.buffers

    @property
    def lane_bytes(self) -> int:
        return sum(8 * rows * width for rows, width in self.shapes.values())


class LaneRunner:
    """Gives a GPU the launches that would fill it, and the CPU the rest."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self._used = backend, set[str]()

    @property
    def ran_on(self) -> str:
        return "+".join(sorted(self._used))

    def run(self, call: LaneCall, progress: Report) -> HostArray:
        """The results, shaped (lanes, width), in float64."""
        found, done = [], 0
        for backend, results in self._parts(call):
            self._used.add(backend.name)
            found.append(results)
            progress((done := done + len(results)) / len(call.counts))
        return np.concatenate(found)

    def _parts(self, call: LaneCall) -> Iterator[tuple[Backend, HostArray]]:
        backend, done = self.backend, 0
        if backend.name == "cupy" and not takes_all(backend):
            for results in _on_gpu(backend, call) if call.work <= _MOST_LANE_WORK else ():
                done += len(results)
                yield backend, results
            backend = fallback_for(backend) or get_backend("numpy")
        for results in _launches(backend, call, done, len(call.counts)):
            yield backend, results


def _on_gpu(gpu: Backend, call: LaneCall) -> Iterator[HostArray]:
    """The results of the first lanes, for as long as their launches are wide enough, quick enough and fit in memory."""
    filling, fitting = multiprocessors(gpu) * _LANES_PER_MULTIPROCESSOR, free_bytes(gpu) * _GPU_SHARE / call.lane_bytes
    pacer = Pacer(len(call.counts), LAUNCH_SECONDS, first=filling, filling=filling, largest=fitting)
    for span in pacer:
        if not filling <= span.length <= fitting:
            return
        try:
            _kernel_for(gpu, call, MAX_LANES)  # Compiling is no part of a launch's time.
            started = time.perf_counter()
            results = np.concatenate(list(_launches(gpu, call, span.start, span.start + span.length)))
        except MemoryError:
            if not pacer.retry_smaller(span):
                return
        else:
            pacer.record(span, seconds := time.perf_counter() - started)
            yield results
            if seconds * filling / span.length > _SLOWEST_LAUNCH:
                return


def _launches(backend: Backend, call: LaneCall, start: int, stop: int) -> Iterator[HostArray]:
    if start == stop:
        return
    width, jobs = _launch_size(backend, stop - start, call.lane_bytes)
    batch, kernel = _batch_of(call), backend.fuse and _kernel_for(backend, call, width)
    reals = to_device(backend, batch.reals)
    buffers = {
        name: backend.xp.zeros((jobs, *shape, width), dtype=reals.dtype, device=backend.device)
        for name, shape in call.buffers.items()
    }
    for first in range(start, stop, jobs * width):
        count = min(jobs * width, stop - first)
        # The last job is filled up with copies of the last lane.
        chosen = np.minimum(first + np.arange(count + -count % width), stop - 1).reshape(-1, width)
        buffers |= {name: to_device(backend, np.moveaxis(terms[chosen], 1, -1)) for name, terms in call.terms.items()}
        counted = batch._replace(integers=call.counts[chosen].max(axis=1).astype(np.uint64))
        if kernel:
            _launch(backend, kernel, counted, reals, buffers)
        else:
            run_eagerly(backend, counted, reals, call.function, 0, width, buffers, is_padded=False)
        results = to_host(backend, buffers["results"])
        yield np.array(results[:, 0].transpose(0, 2, 1)).reshape(-1, call.results)[:count]


def _batch_of(call: LaneCall) -> JobBatch:
    return JobBatch.of([(Table(call.counts[0]), call.constants)])


def _launch_size(backend: Backend, lanes: int, lane_bytes: int) -> tuple[int, int]:
    """The lanes in a job, and the jobs in a launch."""
    if not backend.fuse:
        return min(lanes, max(_EAGER_BYTES // lane_bytes, 1)), 1
    if backend.name == "cupy":
        width, most = MAX_LANES, int(free_bytes(backend) * _GPU_SHARE) // (MAX_LANES * lane_bytes)
    else:
        widest = jit.most_lanes(jit.host_processor())
        width = widest if widest * lane_bytes <= _CPU_BYTES // 2 else SUM_LANES
        most = backend.threads * min(max(_CPU_BYTES // (backend.threads * width * lane_bytes), 1), _JOBS_PER_THREAD)
    return width, min(max(most, 1), -(-lanes // width))


def _kernel_for(backend: Backend, call: LaneCall, width: int) -> Kernel:
    """Lanes run only our own code, which is known to trace, and eagerly it would take far too long."""
    types = tuple((name, BufferType("float64", shape[1], width)) for name, shape in sorted(call.shapes.items()))
    kernel = fuse(backend.name, call.function, _batch_of(call).layout, types, "float64")
    if isinstance(kernel, str):
        fault = IncompleteGpuError if backend.name == "cupy" else InputError
        raise fault(f"the grid's kernel could not be compiled for {backend.name} ({kernel}): run gpupricer doctor")
    return kernel


def _launch(backend: Backend, kernel: Kernel, batch: JobBatch, reals: Array, buffers: dict[str, Array]) -> None:
    arrays = buffers | {"reals": reals, "integers": to_device(backend, batch.integers, "uint64")}
    values = {"first": 0, "count": buffers["results"].shape[-1], "blocks": 1, "replicas": 1}
    for name, array in arrays.items():
        values.update(buffer_values(name, array))
    kernel.launch(Launch(backend.threads, len(batch.integers), 1, 1, Counters()), values)
