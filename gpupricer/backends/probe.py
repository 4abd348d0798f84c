"""Finds out whether a backend works, by doing on it a little of everything that pricing does.

Importing CuPy and counting devices proves nothing: a missing library or header shows only at first use.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import numpy as np

from gpupricer.arrays import Array
from gpupricer.backends.backend import Backend
from gpupricer.backends.engine import Engine
from gpupricer.errors import BackendError
from gpupricer.fusion.kernel import Paths
from gpupricer.fusion.program import Program, flatten
from gpupricer.numerics.linalg import batched_lstsq
from gpupricer.numerics.philox import normals, random_words

INSTALL = 'pip install ".[cuda12]" in the gpupricer checkout, or pip install "cupy-cuda12x[ctk]>=14.2,<15"'
_OLDEST_DRIVER = "NVIDIA driver 525 or newer for CUDA 12, or 580 for CUDA 13"
# Not a whole number of blocks, so the kernel's bounds are tried too.
_PATHS = 1500


def _trial_kernel(paths: Paths, job: tuple[Array, Array]) -> Array:
    xp, (scale, seed) = paths.xp, job
    first, second = normals(xp, random_words(seed, 0, paths.index, 0), 2, paths.zero.dtype)
    return xp.stack([paths.zero + 1, first, xp.exp(scale * second)])[None, ...]


def _kernel_trial(backend: Backend) -> Array:
    engine = Engine(backend, Program.of([flatten((0.25, np.uint64(7)))], "float64"))
    gram = engine.run(_trial_kernel, _PATHS, 1)
    if engine.receipt.fallback:
        raise RuntimeError(engine.receipt.fallback)
    return gram


def _array_trial(backend: Backend) -> Array:
    xp, values = backend.xp, backend._to_device(np.arange(12.0).reshape(3, 4))
    values[0, 1:3] = xp.exp(values[1, 1:3] * 0.25)
    return xp.sum(values, axis=0) + xp.sum(values) + xp.take(values, xp.argsort(-values[:, 0]), axis=0)


def _algebra_trial(backend: Backend) -> Array:
    design = backend._to_device(np.cos(np.arange(48.0) ** 2).reshape(2, 4, 6))
    gram = design @ backend.xp.matrix_transpose(design)
    return batched_lstsq(backend.xp, gram[:, :3, :3], gram[:, :3, 3])


_TRIALS: dict[str, Callable[[Backend], Array]] = {
    "array arithmetic": _array_trial,
    "linear algebra": _algebra_trial,
    "a trial kernel": _kernel_trial,
}


def _fault(backend: Backend) -> str | None:
    for name, trial in _TRIALS.items():
        try:
            with backend._activate():
                found = backend._to_host(trial(backend))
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


def probe_gpu(device: int | None) -> Backend | str:
    """A working GPU (by default CuPy's current one), or why there is none and how to mend that."""
    if "cupy" not in sys.modules and find_spec("cupy") is None:
        return f"CuPy is not installed. On a machine with an NVIDIA GPU, run {INSTALL}"
    try:
        import cupy
    except Exception as error:
        mend = "Set CUPY_CACHE_DIR to a writable folder" if isinstance(error, OSError) else f"Run {INSTALL}"
        return f"CuPy could not be imported ({_brief(error)}). {mend}"
    try:
        if not cupy.cuda.runtime.driverGetVersion():
            return (
                f"there is no NVIDIA driver. Install {_OLDEST_DRIVER} (in Docker, pass --gpus all), then run {INSTALL}"
            )
        count = cupy.cuda.runtime.getDeviceCount()
        number = cupy.cuda.runtime.getDevice() if device is None else device
    except Exception as error:
        return f"CUDA found no usable GPU ({_brief(error)}). Check nvidia-smi for {_OLDEST_DRIVER}, then run {INSTALL}"
    if number >= count:
        return f"there is no device {number} among the {count} visible. Give a device from 0 to {count - 1}"
    return _tried_gpu(number)


@cache
def _tried_gpu(number: int) -> Backend | str:
    try:
        import array_api_compat.cupy as xp
        import cupy

        gpu = Backend("cupy", xp, cupy.cuda.Device(number), fuse=True, reason=f"GPU {number} passed its trial run")
        fault = _fault(gpu)
    except Exception as error:
        fault = _brief(error)
    return f"on GPU {number}, {fault}. With no other CuPy installed, run {INSTALL}" if fault else gpu
