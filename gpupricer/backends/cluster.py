"""Work on a Dask cluster. A task is a pure function, so Dask may rerun it anywhere if a worker dies."""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from typing import Any

from gpupricer._version import __version__
from gpupricer.backends.backend import Backend
from gpupricer.backends.eager import GPU_SPAN
from gpupricer.backends.executor import GPU_SPEEDUP, GramSums, Item, KernelCall, LocalExecutor, Value
from gpupricer.backends.faults import running_on
from gpupricer.backends.pacing import Pacer, Span
from gpupricer.backends.selector import NAMES, Request, backend_name, resolve
from gpupricer.backends.threads import usable_cores
from gpupricer.errors import BackendError, InputError, shown
from gpupricer.fusion import BLOCK
from gpupricer.numerics.pairwise import PairwiseSum

# Long enough that a task's overhead is small, short enough that a cancelled run soon frees its workers.
TASK_SECONDS = 1.0
_FIRST_TASK_DRAWS = 2**26
_TASKS_PER_THREAD = 3
# If every worker dies while it is being checked, its replacement gets a chance.
_TIMES_ASKED = 3
_SCHEDULER_SECONDS, _WORKER_SECONDS, _RECOUNT_SECONDS = 5, 20, 2

# A local cluster shares its cores with Dask's monitoring, which by default takes about a tenth of one.
_QUIET_UPKEEP = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}

# Sent as text, since a worker without the package could not unpickle a function of ours to say so.
_ASK_VERSION = (
    "(__import__('gpupricer').__version__ if __import__('importlib.util').util.find_spec('gpupricer') else None)"
)


def _on_worker(request: Request, function: Callable[..., Value], *arguments: Any) -> Value:
    backend = resolve(request)
    with running_on(backend):
        return function(backend, *arguments)


def _describe_backend(request: Request) -> tuple[str, int]:
    backend = resolve(request)
    return backend.name, backend.threads


def _sum_span(backend: Backend, call: KernelCall, first: int, count: int) -> tuple[GramSums, float]:
    started = time.perf_counter()
    return LocalExecutor(backend).sum_paths(call, first, count, lambda paths: None), time.perf_counter() - started


def _same(value: Value) -> Value:
    return value


class ClusterExecutor:
    is_local = False

    def __init__(self, client: Any, backend: object) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise InputError(f"client = {shown(client)} is not a Dask client: give a distributed.Client")
        if isinstance(backend, Backend):
            backend = Request(backend.name, backend.fuse)
        request = backend if isinstance(backend, Request) else Request(backend_name(backend))
        if backend_name(request.name) not in NAMES:
            raise InputError(f"backend = {request.name!r} cannot be sent to a cluster: give {', '.join(NAMES)}")
        # Dask runs a task on each of a worker's threads, so a task takes just one.
        self._request = request._replace(name=backend_name(request.name), threads=request.threads or 1)
        self._client = client
        with self._translating_errors():
            self._check_workers()

    def _check_workers(self) -> None:
        for worker, version in self._ask_workers(eval, _ASK_VERSION, {}).items():
            if version != __version__:
                found = f"gpupricer {version}" if version else "no gpupricer"
                raise BackendError(f"the worker {worker} has {found}: install gpupricer {__version__} there")
        names, threads = zip(*self._ask_workers(_describe_backend, self._request).values(), strict=True)
        # A task sized for a GPU would hold a CPU for minutes, so a mixed cluster gets the CPU's.
        self.has_gpus = set(names) == {"cupy"}
        self._fewest_paths = GPU_SPAN if "cupy" in names else 0
        self._threads_per_task = max(threads)
        self._count_workers()

    def _ask_workers(self, function: Callable[..., Value], *arguments: Any) -> dict[str, Value]:
        """Each worker's answer. One that dies meanwhile is passed over, as it would be at any later moment."""
        answers: dict[str, Any] = {}
        for _ in range(_TIMES_ASKED):
            try:
                self._client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            except TimeoutError:
                break
            answers = self._client.run(function, *arguments, on_error="return")
            for worker, answer in answers.items():
                if isinstance(answer, Exception) and not isinstance(answer, OSError):
                    raise BackendError(f"on the worker {worker}, {answer}")
            if alive := {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}:
                return alive
        last = "".join(f" ({type(fault).__name__}: {fault})" for fault in list(answers.values())[:1])
        raise BackendError(f"the cluster has no worker that answers{last}: start one with `dask worker ADDRESS`")

    def _count_workers(self) -> None:
        self.workers, self._counted_at = max(int(sum(self._client.nthreads().values())), 1), time.monotonic()

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        if self._client.status != "running":
            raise BackendError(f"the Dask client is {self._client.status}: connect a new one")
        try:
            yield
        except (OSError, CancelledError, KilledWorker) as error:
            raise BackendError(f"the cluster failed ({type(error).__name__}: {error}): see its logs") from error

    def _in_order(self, tasks: Iterable[tuple[Any, ...]]) -> Generator[Any]:
        """The value of each (function, *arguments), with few pending at once. Leaving early cancels those."""
        pending: deque[Any] = deque()

        def next_result() -> Any:
            value = pending[0].result()
            pending.popleft()
            return value

        try:
            with self._translating_errors():
                for task in tasks:
                    pending.append(self._client.submit(_on_worker, self._request, *task, pure=False))
                    if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:  # Workers come and go.
                        self._count_workers()
                    while len(pending) >= _TASKS_PER_THREAD * self.workers:
                        yield next_result()
                while pending:
                    yield next_result()
        finally:
            if pending and self._client.status == "running":
                self._client.cancel(list(pending))

    def map(self, function: Callable[[Backend, Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        return self._in_order((_opened, function, _Sealed(item)) for item in items)

    def sum_paths(self, call: KernelCall, first: int, count: int, progress: Callable[[int], None]) -> GramSums:
        rows = call.batch.jobs * call.replicas
        size = _FIRST_TASK_DRAWS * (GPU_SPEEDUP if self.has_gpus else 1) / (call.work * rows)
        filling = max(self._fewest_paths, self._threads_per_task * BLOCK / rows)
        # However fast the workers, leave a few tasks for each, so that they finish together.
        largest = max(size, filling, count / (8 * self.workers))
        pacer = Pacer(count, TASK_SECONDS, first=size, filling=filling, largest=largest)
        shared = self._client.submit(_same, _Sealed(call), pure=False)
        spans: deque[Span] = deque()

        def tasks() -> Iterator[tuple[Any, ...]]:
            for span in pacer:
                spans.append(span)
                yield _opened, _sum_span, shared, first + span.start, span.length

        total, provenances = PairwiseSum(), frozenset[Any]()
        with closing(self._in_order(tasks())) as results:
            for sums, seconds in results:
                span = spans.popleft()
                total.add(span.size, sums.gram)
                provenances |= sums.provenances
                pacer.record(span, seconds)
                progress(span.length)
        return GramSums(total.total(), provenances)


class _Sealed:
    """Keeps Dask from searching a value for tasks, and from rebuilding its tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _opened(backend: Backend, function: Callable[..., Value], sealed: _Sealed, *arguments: Any) -> Value:
    return function(backend, sealed.value, *arguments)


@contextmanager
def connect(scheduler: str, request: Request) -> Iterator[Any]:
    """A client of the scheduler at an address or, for "local", of a cluster that lasts as long as it does."""
    if find_spec("distributed") is None:
        raise BackendError('a scheduler needs Dask: run pip install ".[dask]" in the gpupricer checkout')
    if request.device is not None:
        raise InputError("device does not apply to a cluster, where each worker has its own: remove it")
    import dask
    from distributed import Client

    with ExitStack() as stack:
        if scheduler == "local":
            stack.enter_context(dask.config.set(_QUIET_UPKEEP))
        target = stack.enter_context(_local_cluster(request)) if scheduler == "local" else scheduler
        try:
            client = stack.enter_context(Client(target, timeout=_SCHEDULER_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise BackendError(
                f"no Dask scheduler answers at {shown(scheduler)} ({error}): "
                "check the address, such as tcp://HOST:8786, and that `dask scheduler` runs there"
            ) from None
        yield client


def _local_cluster(request: Request) -> Any:
    from distributed import LocalCluster

    # With no dashboard Dask still serves its health pages, so those are kept to loopback too.
    private = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    if request.name == "numpy" or not _count_gpus():
        workers = math.ceil(usable_cores() / (request.threads or 1))
        return LocalCluster(n_workers=workers, threads_per_worker=1, **private)
    if find_spec("dask_cuda") is None:
        raise BackendError(
            'a worker for each GPU needs dask-cuda: run pip install ".[dask-cuda12]", or use --backend numpy'
        )
    from dask_cuda import LocalCUDACluster

    return LocalCUDACluster(**private)


def _count_gpus() -> int:
    """Counting makes no CUDA context, so it takes no memory from the workers. They run the real probe."""
    try:
        import cupy

        return int(cupy.cuda.runtime.getDeviceCount())
    except Exception:
        return 0
