"""A stand-in for CuPy that computes with NumPy, and is as strict as CuPy or stricter.

It refuses implicit transfers and mixed arrays, counts waits, checks launches against the kernel's C signature,
runs kernels through host.py, and offers only the names, and accepts only the arguments, that the real CuPy does.
"""

import inspect
import operator
import threading
from contextlib import suppress
from functools import partial
from types import ModuleType

import array_api_compat.numpy as host_xp
import numpy as np

from tests.gpu import host
from tests.gpu.host import KernelFaultError

# Functions whose result has a size that depends on the data, or that CuPy builds on one that does.
_WAITING = {"clip", "sign", "nonzero", "unique_values", "unique_counts", "bincount", "pinv", "lstsq"}


class Gpu:
    """The state of the pretend machine."""

    def __init__(self):
        self.devices, self.free_bytes, self.largest_allocation = 2, 2**33, 2**40
        self.multiprocessors = 1
        self.waits, self.uploads, self.refusals = 0, 0, 0
        self.launches, self.compiled = [], []
        # A name, such as "linalg.solve", mapped to what to call in its place.
        self.broken = {}
        self.thread = threading.local()

    @property
    def current(self):
        return getattr(self.thread, "device", 0)


gpu = Gpu()


class Device:
    def __init__(self, device=None):
        self.id = gpu.current if device is None else device

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def __enter__(self):
        self._previous, gpu.thread.device = gpu.current, self.id
        return self

    def __exit__(self, *error):
        gpu.thread.device = self._previous

    @property
    def attributes(self):
        return {"MultiProcessorCount": gpu.multiprocessors}

    @property
    def mem_info(self):
        return gpu.free_bytes, 2**34


def _unwrapped(value):
    if isinstance(value, DeviceArray):
        if value.device.id != gpu.current:
            raise ValueError(f"an array on device {value.device.id} is used while device {gpu.current} is current")
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a NumPy array is mixed with device arrays")
    if isinstance(value, int) and value >= 2**63:
        raise OverflowError("CuPy treats integers from 2^63 differently from NumPy")
    return type(value)(map(_unwrapped, value)) if type(value) in (list, tuple) else value


def _wrapped(value):
    if isinstance(value, list | tuple):
        return [_wrapped(part) for part in value]
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, data):
        if data.base is None and data.nbytes > gpu.largest_allocation:
            gpu.refusals += 1
            raise MemoryError(f"out of memory allocating {data.nbytes} bytes")
        self._data, self.device = data, Device()
        self.shape, self.dtype, self.ndim, self.size, self.flags = (
            data.shape,
            data.dtype,
            data.ndim,
            data.size,
            data.flags,
        )

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def get(self):
        gpu.waits += 1
        return self._data.copy()

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    @property
    def T(self):
        return DeviceArray(self._data.T)

    def _key(self, key):
        parts = _unwrapped(key if isinstance(key, tuple) else (key,))
        gpu.waits += any(getattr(part, "dtype", None) == np.bool_ for part in parts)
        return parts

    def __getitem__(self, key):
        return _wrapped(self._data[self._key(key)])

    def __setitem__(self, key, value):
        self._data[self._key(key)] = _unwrapped(value)


def _operator(function, reflected, *operands):
    if any(isinstance(operand, list | tuple) for operand in operands):
        raise TypeError("a list is mixed with device arrays")
    return _wrapped(function(*_unwrapped(operands[::-1] if reflected else operands)))


_OPERATORS = "add sub mul truediv pow matmul and or xor lshift rshift lt le gt ge eq ne neg invert abs"
for _name in _OPERATORS.split():
    for _prefix in ("", "r"):
        _apply = partial(_operator, getattr(operator, f"__{_name}__"), bool(_prefix))
        setattr(DeviceArray, f"__{_prefix}{_name}__", lambda *operands, apply=_apply: apply(*operands))


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name

    def compile(self):
        gpu.broken.get("compile", lambda: None)()
        gpu.compiled.append(self._code)

    def __call__(self, grid, block, args):
        gpu.broken.get("launch", lambda: None)()
        bound, parameters = host.signature(self._code, self._name)
        if not (type(grid) is type(block) is type(args) is tuple and 0 < grid[0] < 2**31 and 0 < block[0] <= bound):
            raise KernelFaultError(f"a bad launch: grid {grid}, block {block}")
        if len(args) != len(parameters):
            raise KernelFaultError(f"{len(args)} arguments for {len(parameters)} parameters")
        for parameter, value in zip(parameters, args, strict=True):
            is_right_kind = isinstance(value, DeviceArray if parameter.pointer else np.generic)
            if not is_right_kind or value.dtype != parameter.dtype or not value.flags.c_contiguous:
                raise KernelFaultError(f"{parameter} is given {value!r}")
        gpu.launches.append(grid[0])
        host.launch(self._code, self._name, grid[0], block[0], _unwrapped(args))


class Mirror(ModuleType):
    """A module with these attributes, each of which the real one must have. Others come from `computing`."""

    def __init__(self, real, computing=None, prefix="", **attributes):
        super().__init__(getattr(real, "__name__", "pool"))
        assert all(hasattr(real, name) for name in attributes), attributes
        vars(self).update(attributes, _real=real, _computing=computing, _prefix=prefix)

    def __getattr__(self, name):
        if name.startswith("_") or self._computing is None:
            raise AttributeError(name)
        real, found = getattr(self._real, name), getattr(self._computing, name)
        if isinstance(found, ModuleType):
            return Mirror(real, found, f"{name}.")
        if isinstance(found, type) or not callable(found):
            return found
        function = partial(_call, self._prefix + name, _signature(real), found)
        setattr(self, name, function)
        return function


def _signature(function):
    with suppress(TypeError, ValueError):
        return inspect.signature(function)


def _call(name, signature, function, *args, **kwargs):
    if signature:
        signature.bind(*args, **kwargs)
    device = kwargs.pop("device", None)
    if device is not None and device != Device():
        raise ValueError(f"{name} would allocate on the current device, not on {device.id}")
    if name == "where" and not isinstance(args[0], DeviceArray):
        raise AttributeError("the condition has no attribute astype")
    gpu.waits += name.split(".")[-1] in _WAITING
    function = gpu.broken.get(name, function)
    if name == "asarray" and not isinstance(args[0], DeviceArray):
        gpu.uploads += 1
        return DeviceArray(np.array(function(*args, **kwargs)))
    if name == "empty":
        return DeviceArray(np.full(args[0], np.nan, **kwargs))
    return _wrapped(function(*_unwrapped(args), **{key: _unwrapped(value) for key, value in kwargs.items()}))


def modules():
    """Stand-ins for `cupy` and for `array_api_compat.cupy`, on a fresh machine."""
    import array_api_compat.cupy as real_xp
    import cupy as real

    gpu.__init__()
    assert all(hasattr(real.ndarray, name) for name in ("get", "flags", "device", "T"))
    assert hasattr(real.RawKernel, "compile")
    assert all(hasattr(real.cuda.Device, name) for name in ("id", "attributes", "mem_info", "__enter__"))
    card = {"name": b"Pretend", "major": 8, "minor": 0, "totalGlobalMem": 2**34, "kernelExecTimeoutEnabled": 1}
    runtime = Mirror(
        real.cuda.runtime,
        driverGetVersion=lambda: 12040,
        getDeviceCount=lambda: gpu.devices,
        getDevice=lambda: gpu.current,
        getDeviceProperties=lambda number: card,
    )
    pool = Mirror(real.cuda.MemoryPool, free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0)
    cuda = Mirror(real.cuda, Device=Device, runtime=runtime)
    cupy = Mirror(real, cuda=cuda, RawKernel=RawKernel, ndarray=DeviceArray, get_default_memory_pool=lambda: pool)
    return {"cupy": cupy, "cupy.cuda": cuda, "array_api_compat.cupy": Mirror(real_xp, host_xp)}
