"""Lets tasks that each make a series of kernel calls share their launches.

Each task runs in a thread, and stops at its next call. Once all have stopped, like calls are launched as one. Only one
thread ever runs at a time, and only the caller's touches a device. So a task must hold no lock over a call, as
a `cached_property` does in Python 3.11.
"""

import contextvars
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from gpupricer.backends.backend import Backend
from gpupricer.backends.executor import Executor, GramSums, Item, KernelCall, Value
from gpupricer.fusion import JobBatch

# A derivative has a sum for each number of each replica of its job, and one launch takes this many of those.
_MOST_SUMS = 2**24


@runtime_checkable
class Joinable(Protocol):
    """An item for `map` whose value is a list, with an entry for each of its jobs. Its kind implies its function."""

    @property
    def kind(self) -> Hashable: ...

    @classmethod
    def joined(cls, items: Sequence[Self]) -> Sequence[Self]:
        """Fewer items, which hold the same jobs in the same order."""


class _Map(NamedTuple):
    function: Callable[[Backend, Any], Any]
    item: Joinable

    @property
    def kind(self) -> Hashable:
        return type(self.item), self.item.kind

    @staticmethod
    def answers(executor: Executor, requests: Sequence["_Map"]) -> Iterator[list[Any]]:
        function, lead = requests[0]
        values = executor.map(function, lead.joined([request.item for request in requests]))
        entries = [entry for value in values for entry in value]
        size = len(entries) // len(requests)
        return (entries[start : start + size] for start in range(0, len(entries), size))


class _Sum(NamedTuple):
    call: KernelCall
    first: int
    paths: int
    progress: Callable[[int], None]

    @property
    def kind(self) -> Hashable:
        batch, function, work, arguments, replicas, passes = self.call
        given = ((name, getattr(value, "shape", value)) for name, value in arguments.items())
        return batch.kind, function, work, replicas, passes, self.first, self.paths, *given

    @staticmethod
    def answers(executor: Executor, requests: Sequence["_Sum"]) -> Iterator[GramSums]:
        lead, first, paths, progress = requests[0]
        size = max(_MOST_SUMS // (lead.replicas * lead.batch.reals.size), 1)
        for start in range(0, len(requests), size):
            calls = [request.call for request in requests[start : start + size]]
            arrays = (name for name, value in lead.arguments.items() if isinstance(value, np.ndarray))
            stacked = {name: np.concatenate([call.arguments[name] for call in calls]) for name in arrays}
            batch = JobBatch.joined([call.batch for call in calls])
            joined = lead._replace(batch=batch, arguments={**lead.arguments, **stacked})
            sums, provenances = executor.sum_paths(joined, first, paths, progress)
            yield from (GramSums(own, provenances) for own in np.split(sums, len(calls)))


class _Ended(NamedTuple):
    value: Any = None
    error: BaseException | None = None


class _Abandoned(BaseException):
    """Unwinds a task whose result is no longer wanted."""


class _Task:
    """The executor that one task sees. `request` is what it is waiting for, or how it ended."""

    def __init__(self, executor: Executor, work: Callable[[Executor], Any]) -> None:
        self._executor, self.is_local, self.workers = executor, executor.is_local, executor.workers
        self.has_gpus = executor.has_gpus
        self._requests, self._replies = SimpleQueue[Any](), SimpleQueue[Any]()
        self.request: Any = lambda: None
        threading.Thread(target=contextvars.copy_context().run, args=(self._run, work), daemon=True).start()

    def _run(self, work: Callable[[Executor], Any]) -> None:
        try:
            self._reply()
            self._requests.put(_Ended(work(self)))
        except BaseException as error:
            self._requests.put(_Ended(error=error))

    def _reply(self) -> Any:
        if isinstance(reply := self._replies.get(), _Abandoned):
            raise reply
        return reply

    def _ask(self, request: Any) -> Any:
        self._requests.put(request)
        return self._reply()

    def map(self, function: Callable[[Backend, Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        match list(items):
            case [Joinable() as item]:
                yield self._ask(_Map(function, item))
            case several:
                yield from self._ask(lambda: list(self._executor.map(function, several)))

    def sum_paths(self, call: KernelCall, first: int, count: int, progress: Callable[[int], None]) -> GramSums:
        return GramSums(*self._ask(_Sum(call, first, count, progress)))

    def resume(self, reply: Any) -> None:
        self._replies.put(reply)
        self.request = self._requests.get()
        if isinstance(self.request, _Ended) and self.request.error:
            raise self.request.error

    def abandon(self) -> None:
        self._replies.put(_Abandoned())


def gathered(executor: Executor, function: Callable[[Item, Executor], Value], items: Iterable[Item]) -> list[Value]:
    """Each item's value, with the same bits as if it had run alone."""
    tasks: list[_Task] = []
    try:
        tasks.extend(_Task(executor, partial(function, item)) for item in items)
        while waiting := [task for task in tasks if not isinstance(task.request, _Ended)]:
            alike = defaultdict(list)
            for task in waiting:
                while callable(task.request):
                    task.resume(task.request())
                if not isinstance(task.request, _Ended):
                    alike[task.request.kind].append(task)
            for group in alike.values():
                requests = [task.request for task in group]
                for task, answer in zip(group, requests[0].answers(executor, requests), strict=True):
                    task.resume(answer)
    finally:
        for task in tasks:
            task.abandon()
    return [task.request.value for task in tasks]
