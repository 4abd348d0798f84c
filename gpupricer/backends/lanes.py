"""Runs a kernel function whose "paths" are separate problems, such as trades: one to a SIMD lane or a GPU thread.

Neighbouring lanes make a job. They run in lockstep, so each loop takes the most trips that any of them wants, and the
function must leave a lane alone on the trips that it did not ask for. A lane's results then depend on that lane only.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends.backend import Backend, free_bytes, to_device, to_host
from gpupricer.backends.eager import run_eagerly
from gpupricer.backends.fused import Counters, Launch, fuse
from gpupricer.fusion import MAX_LANES, JobBatch, KernelFunction, Table, flatten, jit
from gpupricer.fusion.kernel import BufferType, buffer_values
from gpupricer.fusion.llvm_sums import SUM_LANES
from gpupricer.progress import Report

# The working space of one launch. On the CPU it is small enough to stay in the last cache from one launch to the next,
# with narrower jobs where lanes are large, and a thread takes only so many jobs, which keeps Ctrl-C prompt.
# On a GPU it is a share of the free memory.
_CPU_BYTES, _JOBS_PER_THREAD, _GPU_SHARE = 2**23, 64, 1 / 4
# Eager code has one job, which is as wide as this much space allows.
_EAGER_BYTES = 2**28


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


def run_lanes(backend: Backend, call: LaneCall, progress: Report = lambda share: None) -> HostArray:
    """The results, shaped (lanes, width), in float64."""
    lanes, space = len(call.counts), {**call.space, "results": (1, call.results)}
    shapes = {name: terms.shape[1:] for name, terms in call.terms.items()} | space
    width, jobs = _launch_size(backend, lanes, sum(8 * rows * across for rows, across in shapes.values()))
    batch = JobBatch.of([flatten((Table(call.counts[0]), call.constants))], "float64")
    reals = to_device(backend, batch.reals)
    buffers = {
        name: backend.xp.zeros((jobs, *shape, width), dtype=reals.dtype, device=backend.device)
        for name, shape in space.items()
    }
    found = []
    for first in range(0, lanes, jobs * width):
        count = min(jobs * width, lanes - first)
        # The last job is filled up with copies of the last lane.
        chosen = np.minimum(first + np.arange(count + -count % width), lanes - 1).reshape(-1, width)
        buffers |= {name: to_device(backend, np.moveaxis(terms[chosen], 1, -1)) for name, terms in call.terms.items()}
        counted = replace(batch, integers=call.counts[chosen].max(axis=1).astype(np.uint64))
        if backend.fuse:
            _launch(backend, call.function, counted, reals, buffers)
        else:
            run_eagerly(backend, counted, reals, call.function, 0, width, buffers, is_padded=False)
        results = to_host(backend, buffers["results"])
        found.append(np.array(results[:, 0].transpose(0, 2, 1)).reshape(-1, call.results)[:count])
        progress((first + count) / lanes)
    return np.concatenate(found)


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


def _launch(
    backend: Backend, function: KernelFunction, batch: JobBatch, reals: Array, buffers: dict[str, Array]
) -> None:
    types = tuple((name, BufferType("float64", *buffers[name].shape[2:])) for name in sorted(buffers))
    kernel = fuse(backend.name, function, batch.layout, types, "float64")
    assert not isinstance(kernel, str), kernel  # Lanes run only our own code, which is known to trace.
    arrays = buffers | {"reals": reals, "integers": to_device(backend, batch.integers, "uint64")}
    values = {"first": 0, "count": buffers["results"].shape[-1], "blocks": 1, "replicas": 1}
    for name, array in arrays.items():
        values.update(buffer_values(name, array))
    kernel.launch(Launch(backend.threads, len(batch.integers), 1, 1, Counters()), values)
