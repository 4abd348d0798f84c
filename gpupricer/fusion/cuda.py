"""A trace as CUDA C that NVRTC compiles with no header: a thread to a path, a thread block to a work item.

A thread takes `passes` paths, one after another, so a work item is `passes` times as many paths as it has threads.
"""

import math
import struct
from collections.abc import Callable
from typing import NamedTuple

from gpupricer.fusion import cuda_sums, elementary
from gpupricer.fusion.graph import Block, Node, UntraceableError
from gpupricer.fusion.kernel import Parameter, Trace
from gpupricer.fusion.order import is_datum, just_in_time

TYPES = {"bool": "bool", "float32": "float", "float64": "double"}
TYPES |= {"uint32": "unsigned int", "uint64": "unsigned long long", "int64": "long long"}
# {f} is the suffix of a float32 function. A maximum or minimum lets a NaN through, as NumPy's does.
_EXPRESSIONS = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negative": "-{0}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "left_shift": "{0} << {1}",
    "right_shift": "{0} >> {1}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "greater": "{0} > {1}",
    "greater_equal": "{0} >= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "maximum": "{0} <= {1} || {1} != {1} ? {1} : {0}",
    "minimum": "{0} >= {1} || {1} != {1} ? {1} : {0}",
    "select": "{0} ? {1} : {2}",
    "convert": "({type}){0}",
    "bitcast": "__longlong_as_double({0})",  # Only a word is ever reinterpreted, as a float64.
    "lanes": "{0}",
    **{variable: variable for variable in ("job", "replica", "position")},
    **{function: function + "{f}({0})" for function in ("sqrt", "floor", "ceil", "exp", "log")},
    "abs": "fabs{f}({0})",
    "round": "rint{f}({0})",
    "log_of_normal": "log{f}({0})",
}
# CUDA has its own exp and log. Its sincospi reduces the range and checks special cases, which ours need not.
LOWERINGS = {name: elementary.LOWERINGS[name] for name in ("sinpi", "cospi", "word_to_real", "frozen", "sloped")}
_PARAMETER_BYTES = 4096
# Past this many operations a kernel is written to spare registers (see order.py).
_LONG = 1_300
# The assembler would start all a block's reads at once, and spill a derivative's values to make room. It moves none
# past a fence, which is cheap where the warp is together, as one that accumulates always is. A kernel with more
# accumulators than the second figure spills anyway, and fences made that worse.
_READS_AT_ONCE, _MOST_FENCED_ACCUMULATORS = 16, 128
KERNEL_NAME = "kernel"


class CudaSource(NamedTuple):
    text: str
    threads: int
    parameters: tuple[Parameter, ...]


def render(trace: Trace) -> CudaSource:
    features, sums = trace.features, cuda_sums.Summation()
    parameters = (Parameter("passes", "uint64"), *trace.parameters)
    if features:
        sums = cuda_sums.summation(trace, list(map(_namer(trace), features)), TYPES[features[0].dtype])
    elif trace.accumulates:
        sums = cuda_sums.accumulating()
    parameters += cuda_sums.PARAMETERS if sums.after else ()
    if 8 * len(parameters) > _PARAMETER_BYTES:
        raise UntraceableError(f"its {len(parameters)} parameters are too many for a GPU")
    declared = ",\n".join(
        f"    {TYPES[dtype]}{'* __restrict__' * pointer} {name}" for name, dtype, pointer in parameters
    )
    path = [f"{TYPES[memory.dtype]} {memory.name}[{memory.slots}];" for memory in trace.scratch]
    body = "\n".join(f"      {line}" for line in (*path, *_statements(trace, trace.schedule.root)))
    wide = sorted(filter(_is_wide, trace.schedule.live), key=lambda node: node.number)
    constants = "\n".join(f"__constant__ double {_name(node)} = {_literal(node.value, node.dtype)};" for node in wide)
    accumulated = {TYPES[node.dtype] for node in trace.schedule.live if node.op == "accumulate"}
    functions = "".join(map(cuda_sums.accumulate_function, accumulated)) + (
        cuda_sums.ATOMIC_ADD if "atomicAdd" in body else ""
    )
    text = f"""{constants}{functions}
extern "C" __global__ void __launch_bounds__({sums.threads}, 1) {KERNEL_NAME}(
{declared}) {{
  const unsigned int thread = threadIdx.x;
  const unsigned int row = blockIdx.x / (unsigned int)blocks, block = blockIdx.x % (unsigned int)blocks;
  const unsigned long long job = row / (unsigned int)replicas, replica = row % (unsigned int)replicas;
  const unsigned int size = (unsigned int)passes * {sums.threads};
  const unsigned long long start = (unsigned long long)block * size;{sums.before}
  #pragma unroll 1
  for (unsigned int done = 0; done < size && start + done < count; done += {sums.threads}) {{
    const unsigned long long position = start + done + thread;
    if (position < count) {{
{body}{sums.after_path}
    }}{sums.after_pass}
  }}{sums.after}
}}
"""
    return CudaSource(text, sums.threads, parameters)


def _is_long(trace: Trace) -> bool:
    return len(trace.schedule.live) > _LONG and bool(trace.features or trace.accumulates)


def _namer(trace: Trace) -> Callable[[Node], str]:
    """A long kernel reads a job's number from the cache each time, which NVRTC would otherwise hold in a register."""
    if not _is_long(trace):
        return _name
    return lambda node: f"__ldg({node.value.name} + {_name(node.args[0])})" if is_datum(node) else _name(node)


def _statements(trace: Trace, block: Block) -> list[str]:
    lines, fences = list[str](), list[Node]()
    nodes, name = trace.schedule.blocks[block], _namer(trace)
    if _is_long(trace):
        nodes = [node for node in just_in_time(trace, block) if not is_datum(node)]
        if 0 < sum(node.op == "accumulate" for node in trace.schedule.live) <= _MOST_FENCED_ACCUMULATORS:
            fences = [node for node in nodes if any(map(is_datum, node.args))][_READS_AT_ONCE::_READS_AT_ONCE]
    for node in nodes:
        if node in fences:
            lines.append("__syncwarp();")
        if node.op == "loop":
            lines += _loop(trace, node)
        elif node.op == "accumulate" and node.args[0].varying:
            lines.append(f"atomicAdd(accumulated + {name(node.args[0])}, (double){name(node.args[1])});")
        elif node.op == "accumulate":
            lines.append(f"accumulate(accumulated + {name(node.args[0])}, {name(node.args[1])});")
        elif node.op == "store":
            lines.append(f"{node.value.name}[{_name(node.args[0])}] = {name(node.args[1])};")
        elif node in trace.schedule.compared_differences:
            rounded = f"__{TYPES[node.dtype][0]}sub_rn({', '.join(map(name, node.args))})"
            lines.append(f"const {TYPES[node.dtype]} {_name(node)} = {rounded};")
        elif node.op not in ("constant", "parameter", "result"):
            lines.append(f"const {TYPES[node.dtype]} {_name(node)} = {_expression(node, list(map(name, node.args)))};")
    return lines


def _loop(trace: Trace, loop: Node) -> list[str]:
    body, carried, name = loop.value, trace.schedule.carried(loop), _namer(trace)
    start, stop, counter = _name(loop.args[0]), _name(loop.args[1]), _name(body.counter)
    lines = [f"{TYPES[carry.dtype]} {_name(carry)} = {name(first)};" for carry, first, _ in carried]
    if body.repeats:
        # Step counts fit in 32 bits, and a GPU takes two instructions for each 64-bit one.
        lines += [
            "#pragma unroll 1",
            f"for (unsigned int i{counter} = {start}; i{counter} < (unsigned int){stop}; ++i{counter}) {{",
            f"  const {TYPES['uint64']} {counter} = i{counter};",
        ]
    else:
        lines.append(f"if ({stop}) {{")
    inside = _statements(trace, body)
    # One update may read another's old value, so all are read before any is written.
    inside += [f"const {TYPES[carry.dtype]} new_{_name(carry)} = {name(update)};" for carry, _, update in carried]
    inside += [f"{_name(carry)} = new_{_name(carry)};" for carry, _, _ in carried]
    return [*lines, *(f"  {line}" for line in inside), "}"]


def _expression(node: Node, args: list[str]) -> str:
    if node.op in ("load", "reload"):
        return f"{node.value.name}[{args[0]}]"
    if node.op == "multiply" and all(map(_is_word, node.args)):
        # Written as a 64-bit product, it would leave an addition of 0 behind in each round of Philox.
        return "(unsigned long long)__umulhi({0}, {1}) << 32 | (unsigned int){0} * (unsigned int){1}".format(*args)
    return _EXPRESSIONS[node.op].format(*args, type=TYPES[node.dtype], f="f" if node.dtype == "float32" else "")


def _is_wide(node: Node) -> bool:
    """A float64 too long to be an instruction's immediate. From constant memory it is an operand at no cost."""
    is_double = node.op == "constant" and node.dtype == "float64" and math.isfinite(node.value)
    return is_double and any(struct.pack("<d", node.value)[:4])


def _is_word(node: Node) -> bool:
    """Whether a uint64 is known to fit in 32 bits."""
    return node.dtype == "uint64" and (
        node.value < 2**32 if node.op == "constant" else node.op == "and" and any(map(_is_word, node.args))
    )


def _name(node: Node) -> str:
    if node.op == "constant" and not _is_wide(node):
        return _literal(node.value, node.dtype)
    if node.op == "parameter":
        return str(node.value)
    return _name(node.value) if node.op == "result" else f"v{node.number}"


def _literal(value: float, dtype: str) -> str:
    """Typed exactly, since a bare 0.1 would drag float32 code into float64."""
    if "float" not in dtype:
        return f"(({TYPES[dtype]}){int(value) % 2**64}ull)"
    if math.isfinite(value):
        return f"({float(value).hex()}{'f' if dtype == 'float32' else ''})"
    return f"(({TYPES[dtype]})__longlong_as_double({struct.unpack('q', struct.pack('d', value))[0]}ll))"
