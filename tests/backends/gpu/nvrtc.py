"""Compiles CUDA source as `cupy.RawKernel` does, with no driver, and reads the machine code."""

import io
import re
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

ARCHITECTURES = (70, 80, 90, 120)
# A multiplier of Philox, as the disassembler writes it.
_PHILOX = re.compile("0x2daee0ad|0xd2511f53")


class Compiled(NamedTuple):
    cubin: bytes
    registers: int
    spilled_bytes: int


class Instruction(NamedTuple):
    address: int
    opcode: str
    text: str


def compile_for(source, architecture):
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    options = assemble_cupy_compiler_options(("--ptxas-options=-v",))
    options += ("-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space")
    log = io.StringIO()
    # CuPy drops the cubin's last byte, without which NVIDIA's tools reject it.
    cubin = _NVRTCProgram(source, "kernel.cu", method="cubin").compile(options, log)[0] + b"\0"
    spills = re.findall(r"(\d+) bytes spill", log.getvalue())
    assert spills, log.getvalue()
    return Compiled(cubin, int(re.search(r"Used (\d+) registers", log.getvalue())[1]), sum(map(int, spills)))


def disassembler():
    roots = getattr(find_spec("nvidia"), "submodule_search_locations", ())
    return next((tool for root in roots for tool in Path(root).glob("*/bin/nvdisasm")), None)


def instructions(cubin):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.cubin").write_bytes(cubin)
        listing = subprocess.run(
            [disassembler(), "-c", "kernel.cubin"], cwd=folder, capture_output=True, text=True, check=True
        ).stdout
    labels = {
        name: int(at, 16)
        for name, at in re.findall(r"^(\.L_x_\d+):\n(?=(?:.*:\n)*\s*/\*([0-9a-f]+)\*/)", listing, re.M)
    }
    found = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+ )?(\S+)(.*?);", listing)
    return [Instruction(int(at, 16), opcode, text) for at, opcode, text in found if opcode != "NOP"], labels


def _drawing_loops(cubin):
    """The instructions of each loop that draws random numbers, the widest first."""
    listing, labels = instructions(cubin)
    loops = []
    for branch in listing:
        target = re.search(r"\.L_x_\d+", branch.text)
        if branch.opcode.startswith("BRA") and target and labels[target[0]] < branch.address:
            loops.append([each for each in listing if labels[target[0]] <= each.address <= branch.address])
    return sorted((body for body in loops if any(_PHILOX.search(each.text) for each in body)), key=len, reverse=True)


def path_loop(cubin):
    """What a thread runs for each of its paths, sums included."""
    return next(iter(_drawing_loops(cubin)), [])


def step_loop(cubin):
    """The widest loop inside that one."""
    return next(iter(_drawing_loops(cubin)[1:]), [])


def is_float64(instruction):
    return bool(re.match(r"D(ADD|MUL|FMA|SETP|MNMX)|.*\.F64|MUFU\.\w+64H", instruction.opcode))
