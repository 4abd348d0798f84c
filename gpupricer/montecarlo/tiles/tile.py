"""Runs a tile's kernels over groups of paths, a few paths at a time, so that its memory does not grow with them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray, positions_by
from gpupricer.backends import Backend, Executor, KernelRunner, Provenance, free_bytes, padded, to_device, to_host
from gpupricer.fusion import JobBatch, KernelFunction, batches_of
from gpupricer.fusion.derivatives.gradient import Gradient
from gpupricer.montecarlo.tasks import form_of, stacked
from gpupricer.progress import Report

# A kernel with accumulators takes paths in multiples of the first figure. None runs more in lockstep than the second.
WHOLE_PATHS, _WIDEST = 64, 128
# On a CPU a tile of this many bytes stays in cache. Eager code needs long arrays, and so takes the second figure. On a
# GPU it may take this share of the free memory.
_CPU_BYTES, _EAGER_BYTES, _GPU_SHARE = 2**23, 2**29, 1 / 4
# The groups are run in at least this many parts, after each of which progress is shown.
_PARTS = 8


class Call(NamedTuple):
    """One job for a kernel."""

    function: KernelFunction
    job: Any
    # The tile's buffers and numbers that it takes: for each argument, the name of one.
    takes: tuple[tuple[str, str], ...]
    # Those that are arrays are the job's own, and have a leading axis of 1.
    arguments: Mapping[str, Any] = {}
    # A price is on just the paths that were asked for.
    is_price: bool = False


def taking(*names: str, **renamed: str) -> tuple[tuple[str, str], ...]:
    return *zip(names, names, strict=True), *renamed.items()


class Sampling(NamedTuple):
    """Which paths to run: so many samples in each group, whose streams count up from the first."""

    stream: int
    groups: int
    samples: int

    @property
    def whole_samples(self) -> int:
        """The samples that accumulators sum over."""
        return -(-self.samples // WHOLE_PATHS) * WHOLE_PATHS


class _Launch(NamedTuple):
    function: KernelFunction
    batch: JobBatch
    takes: tuple[tuple[str, str], ...]
    arguments: Mapping[str, Any]
    is_price: bool


class _Work(NamedTuple):
    launches: Sequence[_Launch]
    # The rows and the width of each buffer.
    shapes: Mapping[str, tuple[int, int]]
    sampling: Sampling


def sums_on_tile(
    executor: Executor,
    stages: Sequence[Sequence[Call]],
    shapes: Mapping[str, tuple[int, int]],
    dtype: str,
    sampling: Sampling,
    progress: Report,
) -> tuple[list[list[HostArray]], set[Provenance]]:
    """Each call's sums, with a leading axis for the groups. A stage may read what the ones before it wrote."""
    places, launches = [], []
    for number, calls in enumerate(stages):
        for alike in positions_by((call.function, call.takes, form_of(call.arguments)) for call in calls):
            lead = calls[alike[0]]
            for inner, batch in batches_of([calls[at].job for at in alike], dtype):
                arguments = stacked([calls[alike[at]].arguments for at in inner])
                arguments |= {"accumulators": 1 + batch.reals.shape[1]} if isinstance(lead.function, Gradient) else {}
                launches.append(_Launch(lead.function, batch, lead.takes, arguments, lead.is_price))
                places.append([(number, alike[at]) for at in inner])
    parts = np.array_split(np.arange(sampling.groups), min(sampling.groups, max(_PARTS, 2 * executor.workers)))
    works = [sampling._replace(stream=sampling.stream + int(part[0]), groups=len(part)) for part in parts]
    found, provenances = [], set[Provenance]()
    for sums, ran_on in executor.map(_sums, [_Work(launches, shapes, each) for each in works]):
        found.append(sums)
        provenances |= ran_on
        progress(len(found) / len(works))
    by_call = [[np.empty(0)] * len(calls) for calls in stages]
    for listed, of_parts in zip(places, zip(*found, strict=True), strict=True):
        for (number, at), of_call in zip(listed, np.concatenate(of_parts).swapaxes(0, 1), strict=False):
            by_call[number][at] = of_call
    return by_call, provenances


def _columns(backend: Backend, work: _Work, dtype: str) -> int:
    """The paths in the tile: a power of two, or all that a group has."""
    each = sum(rows * width for rows, width in work.shapes.values()) * np.dtype(dtype).itemsize
    on_gpu = backend.name == "cupy"
    room = free_bytes(backend) * _GPU_SHARE if on_gpu else _CPU_BYTES if backend.fuse else _EAGER_BYTES
    fitting = int(room / each)
    # A GPU writes whole blocks.
    unit = _WIDEST if backend.fuse and not on_gpu else padded(1)
    return min(max(1 << max(fitting.bit_length() - 1, 0), unit), -(-work.sampling.samples // unit) * unit)


def _sums(backend: Backend, work: _Work) -> tuple[list[HostArray], set[Provenance]]:
    """For each launch, its sums shaped (groups, jobs, ...)."""
    xp, dtype, sampling = backend.xp, work.launches[0].batch.dtype, work.sampling
    columns, zeros = _columns(backend, work, dtype), partial(xp.zeros, dtype=getattr(xp, dtype), device=backend.device)
    tile: dict[str, Any] = {name: zeros((1, *shape, columns)) for name, shape in work.shapes.items()}
    runners = [KernelRunner(backend, launch.batch, is_padded=False) for launch in work.launches]
    uploaded = [
        {name: own if isinstance(own, int) else to_device(backend, own, dtype) for name, own in each.arguments.items()}
        for each in work.launches
    ]
    by_group: list[list[Any]] = []
    for stream in range(sampling.stream, sampling.stream + sampling.groups):
        by_group.append(totals := [np.zeros(1)] * len(runners))
        for offset in range(0, sampling.samples, columns):
            tile |= {"stream": stream, "offset": offset}
            for at, (launch, runner, arguments) in enumerate(zip(work.launches, runners, uploaded, strict=True)):
                count = min(columns, (sampling.samples if launch.is_price else sampling.whole_samples) - offset)
                taken = {argument: tile[name] for argument, name in launch.takes}
                if not isinstance(sums := runner.run(launch.function, count, 1, **arguments, **taken), int):
                    totals[at] = totals[at] + to_host(backend, sums)
    return [np.array(each) for each in zip(*by_group, strict=True)], {runner.provenance for runner in runners}
