"""A trace as CUDA C that NVRTC compiles with no header: a thread to a path, a thread block to a work item.

Each pass, the threads put their paths' features in shared memory and then divide the products among
themselves. A thread so holds a few sums however large the Gram matrix is, and no sum needs an atomic.
"""

import math
import struct
from typing import NamedTuple

from gpupricer.fusion import elementary
from gpupricer.fusion.graph import Block, Node, UntraceableError
from gpupricer.fusion.kernel import BLOCK, Trace

TYPES = {
    "bool": "bool",
    "uint32": "unsigned int",
    "uint64": "unsigned long long",
    "int64": "long long",
    "float32": "float",
    "float64": "double",
}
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
    "job": "job",
    "position": "position",
    "abs": "fabs{f}({0})",
    "sqrt": "sqrt{f}({0})",
    "floor": "floor{f}({0})",
    "ceil": "ceil{f}({0})",
    "round": "rint{f}({0})",
    "exp": "exp{f}({0})",
    "log": "log{f}({0})",
    "log_of_normal": "log{f}({0})",
}
# CUDA has its own exp and log. Its sincospi reduces the range and checks special cases, which ours need not.
LOWERINGS = {name: elementary.LOWERINGS[name] for name in ("sinpi", "cospi", "word_to_real")}
_SHARED_DOUBLES = 48 * 1024 // 8
_PARAMETER_BYTES = 4096
KERNEL_NAME = "kernel"


class CudaSource(NamedTuple):
    text: str
    threads: int


def render(trace: Trace) -> CudaSource:
    features = trace.features
    fitting = [threads for threads in (256, 128, 64, 32) if len(features) * (threads + 1) <= _SHARED_DOUBLES]
    if not fitting or 8 * len(trace.parameters) > _PARAMETER_BYTES:
        raise UntraceableError(f"its {len(features)} outputs do not fit in shared memory")
    threads = fitting[0]
    parameters = ",\n".join(
        f"    {TYPES[parameter.dtype]}{'* __restrict__' * parameter.pointer} {parameter.name}"
        for parameter in trace.parameters
    )
    path = [f"{TYPES[memory.dtype]} {memory.name}[{memory.slots}];" for memory in trace.scratch]
    path += _statements(trace, trace.schedule.root)
    path += [f"staged[{row}][thread] = {_name(node)};" for row, node in enumerate(features)]
    before, each_pass, after = _summing(trace, features, threads) if features else ("", "", "")
    wide = sorted(filter(_is_wide, trace.schedule.live), key=lambda node: node.number)
    constants = "\n".join(f"__constant__ double {_name(node)} = {_literal(node.value, node.dtype)};" for node in wide)
    body = "\n".join(f"      {line}" for line in path)
    text = f"""{constants}
extern "C" __global__ void __launch_bounds__({threads}, 1) {KERNEL_NAME}(
{parameters}) {{
  const unsigned int thread = threadIdx.x;
  const unsigned long long job = blockIdx.x / (unsigned int)blocks;
  const unsigned long long start = (unsigned long long)(blockIdx.x % (unsigned int)blocks) * {BLOCK};{before}
  #pragma unroll 1
  for (unsigned int done = 0; done < {BLOCK} && start + done < count; done += {threads}) {{
    const unsigned long long position = start + done + thread;
    if (position < count) {{
{body}
    }}{each_pass}
  }}{after}
}}
"""
    return CudaSource(text, threads)


def _summing(trace: Trace, features: list[Node], threads: int) -> tuple[str, str, str]:
    """The code that sums products: before the passes, at the end of each, and after them.

    With few products, `sharers` threads take a slice of the paths each. With many, a thread takes several.
    """
    pairs = len(trace.pairs)
    sharers = min(32, 2 ** int(math.log2(max(threads // pairs, 1))))
    rounds = -(-pairs * sharers // threads)
    left, right = (", ".join(str(features.index(pair[side])) for pair in trace.pairs) for side in (0, 1))
    each_round = f"""#pragma unroll
    for (unsigned int round = 0; round < {rounds}; ++round) {{
      const unsigned int pair = (round * {threads} + thread) / {sharers};"""
    before = f"""
  static const unsigned char left[{pairs}] = {{{left}}};
  static const unsigned char right[{pairs}] = {{{right}}};
  __shared__ double staged[{len(features)}][{threads + 1}];
  double totals[{rounds}] = {{}};"""
    each_pass = f""" else {{
      for (unsigned int row = 0; row < {len(features)}; ++row) staged[row][thread] = 0.0;
    }}
    __syncthreads();
    {each_round}
      if (pair < {pairs}) {{
        const double *x = staged[left[pair]], *y = staged[right[pair]];
        #pragma unroll 8
        for (unsigned int i = 0; i < {threads}; i += {sharers})
          totals[round] += x[i + thread % {sharers}] * y[i + thread % {sharers}];
      }}
    }}
    __syncthreads();"""
    after = f"""
  {{
    {each_round}
      double total = totals[round];
      for (unsigned int gap = {sharers // 2}; gap > 0; gap /= 2) total += __shfl_down_sync(0xffffffffu, total, gap);
      if (pair < {pairs} && thread % {sharers} == 0) sums[(unsigned long long)blockIdx.x * {pairs} + pair] = total;
    }}
  }}"""
    return before, each_pass, after


def _statements(trace: Trace, block: Block) -> list[str]:
    lines: list[str] = []
    for node in trace.schedule.blocks[block]:
        if node.op == "loop":
            lines += _loop(trace, node)
        elif node.op == "store":
            lines.append(f"{node.value.name}[{_name(node.args[0])}] = {_name(node.args[1])};")
        elif node.op not in ("constant", "parameter", "result"):
            lines.append(f"const {TYPES[node.dtype]} {_name(node)} = {_expression(node)};")
    return lines


def _loop(trace: Trace, loop: Node) -> list[str]:
    body, carried = loop.value, trace.schedule.carried(loop)
    start, stop, counter = _name(loop.args[0]), _name(loop.args[1]), _name(body.counter)
    lines = [f"{TYPES[carry.dtype]} {_name(carry)} = {_name(first)};" for carry, first, _ in carried]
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
    inside += [f"const {TYPES[carry.dtype]} new_{_name(carry)} = {_name(update)};" for carry, _, update in carried]
    inside += [f"{_name(carry)} = new_{_name(carry)};" for carry, _, _ in carried]
    return [*lines, *(f"  {line}" for line in inside), "}"]


def _expression(node: Node) -> str:
    args = [_name(arg) for arg in node.args]
    if node.op in ("load", "reload"):
        return f"{node.value.name}[{args[0]}]"
    if node.op == "multiply" and all(map(_is_word, node.args)):
        # Written as a 64-bit product, it would leave an addition of 0 behind in each round of Philox.
        return "(unsigned long long)__umulhi({0}, {1}) << 32 | (unsigned int){0} * (unsigned int){1}".format(*args)
    return _EXPRESSIONS[node.op].format(*args, type=TYPES[node.dtype], f="f" * (node.dtype == "float32"))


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
        return f"({float(value).hex()}{'f' * (dtype == 'float32')})"
    return f"(({TYPES[dtype]})__longlong_as_double({struct.unpack('q', struct.pack('d', value))[0]}ll))"
