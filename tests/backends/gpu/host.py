"""Runs CUDA source on the host, under the address and undefined-behaviour sanitizers."""

import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

_DTYPES = {
    "unsigned long long": "uint64",
    "long long": "int64",
    "unsigned int": "uint32",
    "double": "float64",
    "float": "float32",
}
FOLDER = tempfile.TemporaryDirectory(prefix="cuda-on-host-")


class KernelFaultError(AssertionError):
    """The kernel, or its launch, would have gone wrong on a GPU."""


class Parameter(NamedTuple):
    c_type: str
    pointer: bool
    name: str

    @property
    def dtype(self):
        return np.dtype(_DTYPES[self.c_type])


def signature(source, name):
    """The thread bound and the parameters, read from the C text and not from what generated it."""
    bound, declared = re.search(
        rf'extern "C" __global__ void __launch_bounds__\((\d+), 1\) {name}\((.*?)\)', source, re.S
    ).groups()
    parts = [re.fullmatch(r"\s*(.+?)(\* __restrict__)? (\w+)", part).groups() for part in declared.split(",")]
    return int(bound), [Parameter(c_type, bool(pointer), label) for c_type, pointer, label in parts]


def _inlined(source):
    """Only the kernel is a coroutine, so a function that waits for other threads becomes a macro."""

    def macro(found):
        name, parameters, body = found[1], found[2].split(","), found[3].replace("\n", " ")
        given = [f"given{number}" for number in range(len(parameters))]
        copies = "".join(f"{parameter} = {value}; " for parameter, value in zip(parameters, given, strict=True))
        return f"#define {name}({', '.join(given)}) {{ {copies}{body} }}"

    return re.sub(r"__device__ __noinline__ void (\w+)\((.*?)\) \{(.*?)\n\}", macro, source, flags=re.S)


@cache
def _executable(source, name):
    source = _inlined(source)
    passed = ", ".join(
        f"{'' if parameter.pointer else '*'}({parameter.c_type} *)arguments[{number}]"
        for number, parameter in enumerate(signature(source, name)[1])
    )
    coroutine = source.replace('extern "C" __global__ void', "Thread").replace("return;", "co_return;").rstrip()[:-1]
    caller = f"static Thread call_kernel() {{ return {name}({passed}); }}"
    program = f'#include "cuda_on_host.h"\n{coroutine}co_return;}}\n{caller}\n'
    path = Path(FOLDER.name, str(_executable.cache_info().misses))
    flags = [
        "-std=c++20",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        # A coroutine's locals are fields of its frame, and checking each access to those takes minutes to compile.
        "-fno-sanitize=null,alignment,pointer-overflow",
        "-I",
        Path(__file__).parent,
    ]
    subprocess.run(["g++", *flags, "-x", "c++", "-", "-o", path], input=program.encode(), check=True)
    return path


def launch(source, name, blocks, threads, arguments):
    """`arguments` are NumPy arrays, which are updated in place, and NumPy scalars."""
    sizes = np.array([blocks, threads, len(arguments), *(argument.nbytes for argument in arguments)], np.uint64)
    request = b"".join(part.tobytes() for part in (sizes, *arguments))
    done = subprocess.run(
        [_executable(source, name)],
        input=request,
        capture_output=True,
        timeout=120,
        env={"ASAN_OPTIONS": "detect_leaks=0"},
    )
    if done.returncode:
        raise KernelFaultError(done.stderr.decode()[:2000])
    offset = 0
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            argument[...] = np.frombuffer(done.stdout, argument.dtype, argument.size, offset).reshape(argument.shape)
        offset += argument.nbytes
