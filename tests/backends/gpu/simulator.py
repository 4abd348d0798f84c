"""The real CuPy on a simulated GPU. `install` changes CuPy for good, so it needs a process of its own.

Device memory is host memory. Our kernels are compiled by NVRTC, as on a GPU, and each launch then runs their text on
the host, with the arguments that CuPy hands the driver. CuPy's own kernels and cuBLAS are counted but not run.
"""

import atexit
import ctypes
import os
import sys
import tempfile
import threading
from bisect import bisect_right
from collections import Counter
from ctypes import c_int, c_size_t, c_ssize_t, c_uint, py_object
from functools import partial

import numpy as np

from gpupricer import Backend
from gpupricer.fusion.cuda import KERNEL_NAME
from tests.backends.gpu import host

_POINTER = c_ssize_t
_CACHE = tempfile.TemporaryDirectory(prefix="cupy-cache-")
# The numbers by which CUDA asks for a device's compute capability, multiprocessors, warp size and float64 speed.
_MAJOR, _MINOR, _MULTIPROCESSORS, _WARP_SIZE, _FLOAT64_SLOWDOWN = 75, 76, 16, 10, 87


class Gpu:
    """The simulated machine: two cards like an A100, and a record of what was asked of them."""

    def __init__(self):
        self.allocations, self.sources, self.thread = {}, [], threading.local()
        self.reset()

    def reset(self):
        self.free_bytes, self.largest_allocation = 2**34, 2**40
        self.multiprocessors, self.float64_slowdown = 108, 2
        # CUDA's status for each of our next launches, which is 0 for success.
        self.statuses = []
        # False to count our launches too, without running them.
        self.executes = True
        # "launches" of any kind, of which "foreign" and "cleared" are not ours; "waits", "compiled" and "refusals".
        self.counts = Counter()
        # The thread blocks of each launch of ours, the bytes of each upload, and what went wrong inside a launch.
        self.grids, self.uploads, self.faults = [], [], []

    @property
    def device(self):
        return getattr(self.thread, "device", 0)

    @property
    def used_bytes(self):
        return sum(memory.nbytes for memory, _ in self.allocations.values())

    def allocate(self, size):
        memory = np.zeros(size, np.uint8)
        if self.executes:
            memory[:] = 0xFF  # Whatever is read before it is written is a NaN.
        self.allocations[memory.ctypes.data] = memory, self.device
        return memory.ctypes.data

    def array_at(self, address, dtype):
        """From an address to the end of its allocation. An empty array has none."""
        if not address:
            return np.empty(0, dtype)
        starts = sorted(self.allocations)
        start = starts[bisect_right(starts, address) - 1]
        memory, device = self.allocations[start]
        assert start <= address < start + memory.nbytes, "a pointer parameter is given no device array"
        assert device == self.device, f"an array on device {device} is used on device {self.device}"
        return memory[address - start :].view(dtype)

    def launch(self, function, blocks, _y, _z, threads, _ty, _tz, _shared, _stream, parameters, _extra):
        source = self.sources[function - 1]
        self.counts.update(launches=1, foreign=source is None)
        if source is None:
            return
        if self.statuses and (status := self.statuses.pop(0)):
            self.thread.status = status
            return
        self.grids.append(blocks)
        if not self.executes:
            return
        try:
            bound, declared = host.signature(source, KERNEL_NAME)
            assert threads <= bound
            words = [
                ctypes.c_uint64.from_address(at).value for at in (_POINTER * len(declared)).from_address(parameters)
            ]
            arguments = [
                self.array_at(word, each.dtype) if each.pointer else np.uint64(word)
                for each, word in zip(declared, words, strict=True)
            ]
            host.launch(source, KERNEL_NAME, blocks, threads, arguments)
        except Exception as error:  # It cannot be raised through CuPy's C code.
            self.faults.append(error)

    def clear(self, address, value, size, *_):
        self.counts.update(launches=1, cleared=1)
        ctypes.memset(address, value, size)

    def copy(self, target, source, size, kind, *_):
        if kind == 1:  # From the host to the device.
            self.uploads.append(size)
        ctypes.memmove(target, source, size)

    def attribute(self, which, device):
        own = {_MULTIPROCESSORS: self.multiprocessors, _FLOAT64_SLOWDOWN: self.float64_slowdown}
        return ({_MAJOR: 8, _MINOR: 0, _WARP_SIZE: 32} | own).get(which, 1024)


gpu = Gpu()
_callbacks = []


def _redirect(module, names, function, result=py_object, arguments=()):
    """CuPy's compiled modules call each other through capsules, and Python code calls by attribute."""
    _callbacks.append(ctypes.PYFUNCTYPE(result, *arguments)(function))
    for name in names.split():
        ctypes.pythonapi.PyCapsule_SetPointer(py_object(module.__pyx_capi__[name]), _callbacks[-1])
        setattr(module, name, lambda *given: function(*given[: len(arguments)]))


def _simulate_cuda():
    from cupy_backends.cuda.api import driver, runtime

    card = {"name": b"Simulated", "major": 8, "minor": 0, "totalGlobalMem": 2**34, "kernelExecTimeoutEnabled": 1}
    card["warpSize"] = 32
    pinned = {}

    def pin(size):
        memory = np.empty(size, np.uint8)
        return pinned.setdefault(memory.ctypes.data, memory).ctypes.data

    on_runtime, on_driver = partial(_redirect, runtime), partial(_redirect, driver)
    on_runtime("driverGetVersion runtimeGetVersion", lambda: 12090, c_int)
    on_runtime("getDeviceCount", lambda: 2, c_int)
    on_runtime("getDevice", lambda: gpu.device, c_int)
    on_runtime("setDevice", partial(setattr, gpu.thread, "device"), arguments=[c_int])
    on_runtime("deviceGetAttribute", gpu.attribute, c_int, [c_int, c_int])
    on_runtime("getDeviceProperties", lambda: card)
    on_runtime("memGetInfo", lambda: (gpu.free_bytes, 2**34))
    on_runtime("malloc", gpu.allocate, _POINTER, [c_size_t])
    on_runtime("free", gpu.allocations.pop, arguments=[_POINTER])
    on_runtime("hostAlloc", pin, _POINTER, [c_size_t])
    on_runtime("memset memsetAsync", gpu.clear, arguments=[_POINTER, c_int, c_size_t])
    on_runtime("memcpy memcpyAsync", gpu.copy, arguments=[_POINTER, _POINTER, c_size_t, c_int])
    on_runtime("deviceSynchronize streamSynchronize eventSynchronize", lambda: gpu.counts.update(waits=1))
    on_runtime("eventCreate eventCreateWithFlags", lambda: 1, _POINTER)
    on_runtime("eventQuery", lambda: 0)
    on_runtime("eventRecord eventDestroy freeHost _ensure_context", lambda: None)
    on_runtime("streamIsCapturing pointerGetMemoryType", lambda: 0, c_int)
    on_driver("ctxGetCurrent", lambda: 1, _POINTER)
    on_driver("moduleLoadData", lambda: len(gpu.sources), _POINTER)
    on_driver("moduleGetFunction", lambda module: module, _POINTER, [_POINTER])
    on_driver("moduleUnload", lambda: None)
    on_driver("funcGetAttribute", lambda: 1024, c_int)
    on_driver("launchKernel", gpu.launch, arguments=[_POINTER, *[c_uint] * 7, *[_POINTER] * 3])


def _simulate_cublas():
    from cuda import pathfinder
    from nvmath.bindings import cycublas

    def call(*arguments):
        gpu.counts.update(launches=1, foreign=1)
        if arguments:  # The batched solver reports to the host.
            c_int.from_address(arguments[-1]).value = 0
        return 0

    _redirect(cycublas, " ".join(cycublas.__pyx_capi__), call, c_int)
    _redirect(cycublas, "cublasDgetrsBatched", call, c_int, [_POINTER] * 10)
    load = pathfinder.load_nvidia_dynamic_lib
    pathfinder.load_nvidia_dynamic_lib = lambda name: None if name in ("cublas", "cusolver") else load(name)


def install():
    os.environ["CUPY_CACHE_DIR"] = _CACHE.name
    # CuPy frees memory while Python shuts down, by when the callbacks are gone.
    atexit.register(lambda: (_CACHE.cleanup(), host.FOLDER.cleanup(), sys.stdout.flush(), os._exit(0)))
    _simulate_cuda()
    _simulate_cublas()
    import cupy
    from cupy.cuda import compiler

    compile_module = compiler._compile_module_with_cache

    def compile_ours(source, *arguments, **options):
        is_ours = f" {KERNEL_NAME}(" in source
        gpu.sources.append(source if is_ours else None)
        gpu.counts.update(compiled=1)
        if is_ours:
            return compile_module(source, *arguments, **options)
        module = cupy.cuda.Module()
        module.load(b"never run")
        return module

    def allocate(size):
        if size > gpu.largest_allocation:
            gpu.counts.update(refusals=1)
            raise cupy.cuda.memory.OutOfMemoryError(size, gpu.used_bytes)
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)

    class RawKernel(cupy.RawKernel):
        """Raises a launch's status as the driver's wrapper would, which a callback cannot."""

        def __call__(self, *arguments):
            super().__call__(*arguments)
            if status := vars(gpu.thread).pop("status", 0):
                raise driver_error(status)

    compiler._compile_module_with_cache, cupy.RawKernel = compile_ours, RawKernel
    # With no pool each array has an allocation of its exact size, so the address sanitizer knows where it ends.
    cupy.cuda.set_allocator(allocate)
    # Thrust and CUB are linked to the CUDA runtime statically, where they cannot be redirected.
    cupy._core.set_routine_accelerators([])
    cupy._core.set_reduction_accelerators([])
    cupy.argsort = lambda array, **options: cupy.zeros(array.shape, np.int64)


def driver_error(status):
    """CuPy's own constructor asks the real driver for the status's name."""
    from cupy_backends.cuda.api.driver import CUDADriverError

    error = CUDADriverError.__new__(CUDADriverError, f"CUDA status {status}")
    error.status = status
    return error


def counting_backend(fuse=True):
    """A backend on which no kernel runs, so that it could not pass the trial run."""
    import array_api_compat.cupy as xp
    import cupy

    gpu.executes = False
    return Backend("cupy", xp, cupy.cuda.Device(0), fuse)


def compute_with_numpy(monkeypatch, *names):
    """Give true values to these functions of CuPy's array-API namespace, where fused code needs a few."""
    import array_api_compat.cupy as xp
    import array_api_compat.numpy as host_xp
    import cupy

    def on_host(value):
        if isinstance(value, list):
            return [on_host(part) for part in value]
        if not isinstance(value, cupy.ndarray):
            return value
        return np.lib.stride_tricks.as_strided(gpu.array_at(value.data.ptr, value.dtype), value.shape, value.strides)

    def computed(name, *arguments, **options):
        values = np.array(getattr(host_xp, name)(*map(on_host, arguments), **options), order="C")
        result = cupy.empty(values.shape, values.dtype)
        result.set(values)
        return result

    for name in names:
        monkeypatch.setattr(xp, name, partial(computed, name))
