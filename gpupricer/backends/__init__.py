"""The backend selector, and the eager, fused and distributed ways to run a range of paths."""

from gpupricer.backends.backend import Backend, free_bytes, rows_per_block, to_device, to_host
from gpupricer.backends.eager import host_paths
from gpupricer.backends.executor import GPU_SPEEDUP, Executor, FixedTable, KernelCall, LocalExecutor
from gpupricer.backends.faults import current_backend, running_on
from gpupricer.backends.lanes import LaneCall, LaneRunner
from gpupricer.backends.pacing import padded
from gpupricer.backends.runner import KernelRunner, Provenance, passes_for
from gpupricer.backends.selector import HOST, BackendLike, Request, backend_name, get_backend
