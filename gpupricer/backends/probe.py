"""Finds out whether a backend works, by doing on it a little of what pricing will do there.

Importing CuPy and counting devices proves nothing: a missing library or header shows only at first use.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.backend import Backend, activated, to_device, to_host
from gpupricer.backends.runner import KernelRunner
from gpupricer.errors import BackendError
from gpupricer.fusion import JobBatch, Paths
from gpupricer.numerics import batched_lstsq, normals, random_words
from gpupricer.progress import activity

INSTALL = 'pip install ".[cuda12]" in the gpupricer checkout, or pip install "cupy-cuda12x[ctk]>=14.2,<15"'
_OLDEST_DRIVER = "NVIDIA driver 525 or newer for CUDA 12, or 580 for CUDA 13"
# Not a whole number of blocks, so the kernel's bounds are tried too.
_PATHS = 1500


def _trial_kernel(paths: Paths, job: tuple[Array, Array]) -> Array:
    xp, (scale, seed) = paths.xp, job
    first, second = normals(xp, random_words(seed, 0, paths.index, 0), 2, paths.zero.dtype)
    return xp.stack([paths.zero + 1, first, xp.exp(scale * second)])[None, ...]


def _kernel_trial(backend: Backend) -> Array:
    runner = KernelRunner(backend, JobBatch.of([(0.25, np.uint64(7))]))
    gram = runner.run(_trial_kernel, _PATHS, 1)
    if runner.provenance.fallback:
        raise RuntimeError(runner.provenance.fallback)
    return gram


def _array_trial(backend: Backend) -> Array:
    xp, values = backend.xp, to_device(backend, np.arange(12.0).reshape(3, 4))
    values[0, 1:3] = xp.exp(values[1, 1:3] * 0.25)
    return xp.sum(values, axis=0) + xp.sum(values) + xp.take(values, xp.argsort(-values[:, 0]), axis=0)


def _algebra_trial(backend: Backend) -> Array:
    design = to_device(backend, np.cos(np.arange(48.0) ** 2).reshape(2, 4, 6))
    gram = design @ backend.xp.matrix_transpose(design)
    return batched_lstsq(backend.xp, gram[:, :3, :3], gram[:, :3, 3])


_Trials = dict[str, Callable[[Backend], Array]]
# Fused path code uses none of CuPy's own kernels, each of which takes a quarter of a second to compile.
_FUSED_TRIALS: _Trials = {"a trial kernel": _kernel_trial}
_EAGER_TRIALS: _Trials = {"array arithmetic": _array_trial, "linear algebra": _algebra_trial, **_FUSED_TRIALS}


class NoGpu(NamedTuple):
    # Why there is no GPU to use, and how to mend that.
    reason: str
    # Whether the machine seems to have one, whose owner would then be surprised to get the CPU.
    is_unexpected: bool = False


def _fault(backend: Backend) -> str | None:
    for name, trial in (_FUSED_TRIALS if backend.fuse else _EAGER_TRIALS).items():
        try:
            with activated(backend):
                found = to_host(backend, trial(backend))
        except Exception as error:
            return f"{name} failed ({_brief(error)})"
        expected = trial(Backend("numpy", np, "cpu"))
        if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-9, atol=1e-9):
            return f"{name} gave wrong values"
    return None


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"


def probe_namespace(backend: Backend) -> None:
    if fault := _fault(backend):
        raise BackendError(
            f"the backend {backend.name} cannot run: {fault}. It must follow the array API of 2024 or later, "
            "with float64, uint64 and arrays that can be written to"
        )


def probe_gpu(device: int | None, fuse: bool) -> Backend | NoGpu:
    """A working GPU, by default CuPy's current one."""
    if "cupy" not in sys.modules and find_spec("cupy") is None:
        return NoGpu(f"CuPy is not installed. On a machine with an NVIDIA GPU, run {INSTALL}")
    try:
        with activity("looking for a GPU"):
            import cupy
    except Exception as error:
        mend = "Set CUPY_CACHE_DIR to a writable folder" if isinstance(error, OSError) else f"Run {INSTALL}"
        return NoGpu(f"CuPy could not be imported ({_brief(error)}). {mend}", isinstance(error, OSError))
    try:
        if not cupy.cuda.runtime.driverGetVersion():
            mend = f"Install {_OLDEST_DRIVER} (in Docker, pass --gpus all), then run {INSTALL}"
            return NoGpu(f"there is no NVIDIA driver. {mend}")
        count = cupy.cuda.runtime.getDeviceCount()
        number = cupy.cuda.runtime.getDevice() if device is None else device
    except Exception as error:
        mend = f"Check nvidia-smi for {_OLDEST_DRIVER}, then run {INSTALL}"
        return NoGpu(f"CUDA found no usable GPU ({_brief(error)}). {mend}", "NoDevice" not in str(error))
    if number >= count:
        return NoGpu(f"there is no device {number} among the {count} visible. Give one from 0 to {count - 1}", True)
    fault = gpu_fault(number, fuse)
    return NoGpu(fault, is_unexpected=True) if fault else _gpu(number, fuse)


def _gpu(number: int, fuse: bool) -> Backend:
    import array_api_compat.cupy as xp
    import cupy

    return Backend("cupy", xp, cupy.cuda.Device(number), fuse, reason=f"GPU {number} passed its trial run")


@cache
def gpu_fault(number: int, fuse: bool) -> str | None:
    """What a GPU fails at, and the mend. It is tried once in a process."""
    try:
        fault = _fault(_gpu(number, fuse))
    except Exception as error:
        fault = _brief(error)
    is_cache = fault and "PermissionError" in fault
    mend = "Set CUPY_CACHE_DIR to a folder of your own" if is_cache else f"With no other CuPy installed, run {INSTALL}"
    return fault and f"on GPU {number}, {fault}. {mend}"
