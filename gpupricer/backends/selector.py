"""The choice of backend."""

import os
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpupricer.backends.backend import Backend
from gpupricer.backends.probe import probe_gpu, probe_namespace
from gpupricer.backends.threads import usable_cores
from gpupricer.errors import BackendError, InputError, shown

BackendLike: TypeAlias = Backend | str | ModuleType | None

NAMES = ("auto", "numpy", "cupy")
HOST = Backend("numpy", np, "cpu")
_MOST_THREADS = 1024


class Request(NamedTuple):
    """A backend not yet chosen, so that each worker of a cluster can choose its own."""

    name: str | None = None
    fuse: bool = True
    threads: int | None = None
    device: int | None = None


def get_backend(
    backend: BackendLike = None, *, fuse: bool = True, threads: int | None = None, device: Any = None
) -> Backend:
    """A backend, from "auto", "numpy", "cupy" or any array-API namespace, which then runs eagerly.

    The default is $GPUPRICER_BACKEND, or else "auto": a GPU that passes a trial run, otherwise NumPy, with the
    `reason` on the result. "cupy" never falls back, and raises `BackendError` instead. `fuse=False` runs path
    code eagerly. `threads` is for fused kernels on the CPU: by default, every core the process may use.
    """
    if isinstance(backend, Backend):
        if not fuse or threads is not None or device is not None:
            raise InputError("backend is already chosen: pass its name along with fuse, threads or device")
        return backend
    if not isinstance(fuse, bool):
        raise InputError(f"fuse = {shown(fuse)} is not a flag: give True or False")
    if threads is not None and (type(threads) is not int or not 1 <= threads <= _MOST_THREADS):
        raise InputError(f"threads = {shown(threads)} is not a count of threads: give 1 to {_MOST_THREADS}")
    name = backend_name(backend)
    if name not in NAMES:
        probe_namespace(chosen := Backend(name, backend, device))
        return chosen
    if name == "numpy" and device not in (None, "cpu"):
        raise InputError(f"device = {shown(device)} does not apply to numpy: remove it, or use the backend cupy")

    cpu = Backend("numpy", np, "cpu", fuse, threads or usable_cores())
    if name == "numpy":
        return cpu
    number = getattr(device, "id", device)
    if number is not None and (type(number) is not int or number < 0):
        raise InputError(f"device = {shown(device)} is not a GPU: give its number, counting from 0")
    gpu = probe_gpu(number, fuse)
    if isinstance(gpu, Backend):
        return replace(gpu, _fallback=cpu if name == "auto" else None)
    if name == "cupy":
        raise BackendError(f"the backend cupy cannot run: {gpu.reason}")
    return instead_of_gpu(cpu, gpu.reason) if gpu.is_unexpected else replace(cpu, reason=gpu.reason)


def instead_of_gpu(cpu: Backend, reason: str) -> Backend:
    return replace(cpu, reason=reason, _warning=f"ran on the CPU, because {reason}")


def backend_name(backend: object) -> str:
    """One of `NAMES`, or the name of another array-API namespace."""
    if backend is None or isinstance(backend, str):
        source = "GPUPRICER_BACKEND" if backend is None else "backend"
        name = (os.environ.get(source) or "auto") if backend is None else backend
        if name not in NAMES:
            raise InputError(f"{source} = {shown(name)} is not a backend: give {', '.join(NAMES)}")
        return name
    if not hasattr(backend, "asarray"):
        raise InputError(f"backend = {shown(backend)} is not a backend: give {', '.join(NAMES)} or an array namespace")
    return str(getattr(backend, "__name__", type(backend).__name__)).removeprefix("array_api_compat.")


def can_wait(backend: BackendLike | Request) -> bool:
    """Whether the choice can be put off: it is "auto" and fused, so it cannot fail, and small work needs no GPU."""
    if isinstance(backend, Request):
        get_backend("numpy", fuse=backend.fuse, threads=backend.threads)
        return backend.fuse and backend.device is None and can_wait(backend.name)
    return not isinstance(backend, Backend) and backend_name(backend) == "auto"


def would_fuse(backend: BackendLike | Request) -> bool:
    """This is known before the choice is made."""
    if isinstance(backend, Backend | Request):
        return backend.fuse
    return backend_name(backend) in NAMES


def resolve(backend: BackendLike | Request) -> Backend:
    if isinstance(backend, Request):
        return get_backend(backend.name, fuse=backend.fuse, threads=backend.threads, device=backend.device)
    return get_backend(backend)
