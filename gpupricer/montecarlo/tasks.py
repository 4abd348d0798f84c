"""The one way to run paths. Tasks whose jobs have one layout share their launches, whichever trades they serve."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import HostArray, positions_by
from gpupricer.backends import Executor, KernelCall, Provenance, passes_for
from gpupricer.fusion import JobBatch, KernelFunction, batches_of
from gpupricer.montecarlo.job import Job
from gpupricer.progress import Report

# A derivative has a sum for each number of each group of its job, and one launch takes this many of those.
_MOST_SUMS = 2**24


class Task(NamedTuple):
    """A kernel function, summed over a range of samples in each of some independent groups."""

    function: KernelFunction
    job: Job
    dtype: str
    # The normals in a sample.
    work: int
    groups: int
    samples: range
    # Those that are arrays are the job's own, and have a leading axis of 1.
    arguments: Mapping[str, Any]
    # What it ran on is added to this.
    provenances: set[Provenance]

    @property
    def kind(self) -> Hashable:
        return self.function, self.dtype, self.work, self.groups, self.samples, form_of(self.arguments)


def form_of(arguments: Mapping[str, Any]) -> Hashable:
    """Jobs can share a launch only if their arguments have one form."""
    return tuple((name, getattr(value, "shape", value)) for name, value in arguments.items())


def stacked(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A launch's arguments, from those of its jobs."""
    arrays = (name for name, value in each[0].items() if isinstance(value, np.ndarray))
    return {**each[0], **{name: np.concatenate([own[name] for own in each]) for name in arrays}}


def sums_of(
    executor: Executor, tasks: Sequence[Task], progress: Report = lambda share: None
) -> Iterator[tuple[list[int], HostArray]]:
    """For each launch, the positions of its tasks and their sums, shaped (tasks, groups, ...)."""
    done, whole = 0, sum(task.work * task.groups * len(task.samples) for task in tasks)
    for positions, batch in _launches(tasks):
        function, _, _, work, groups, samples, *_ = tasks[positions[0]]

        def report(count: int, each: int = work * groups * batch.jobs) -> None:
            nonlocal done
            progress((done := done + count * each) / whole)

        arguments = stacked([tasks[at].arguments for at in positions])
        call = KernelCall(batch, function, work, arguments, groups, passes_for(groups * len(samples), work))
        sums, provenances = executor.sum_paths(call, samples.start, len(samples), report)
        for at in positions:
            tasks[at].provenances.update(provenances)
        yield positions, sums.reshape(batch.jobs, groups, *sums.shape[1:])


def _launches(tasks: Sequence[Task]) -> Iterator[tuple[list[int], JobBatch]]:
    for alike in positions_by(task.kind for task in tasks):
        lead = tasks[alike[0]]
        size = max(_MOST_SUMS // (lead.groups * lead.arguments.get("accumulators", 1)), 1)
        for some in (alike[first : first + size] for first in range(0, len(alike), size)):
            for inner, batch in _packed(tuple(tasks[at].job for at in some), lead.dtype):
                yield [some[at] for at in inner], batch


# A pilot and the runs after it have the very same jobs.
_packed = lru_cache(maxsize=4)(batches_of)
