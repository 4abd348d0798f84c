"""The part of a CUDA kernel that sums its paths' Gram matrices or accumulators, within the same launch.

First each thread block sums its own paths, in the features' dtype. Then the blocks' sums are added in float64
along the fixed binary tree of numerics/pairwise.py, by whichever block finishes last. Only the count of
finished blocks is atomic, so the order in which they finish changes no bit.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpupricer.fusion.graph import UntraceableError
from gpupricer.fusion.kernel import Parameter, Trace

# `sums` has a row for each thread block, and `arrivals` a counter, which is 0 before and after every launch.
PARAMETERS = (
    Parameter("gram", "float64", pointer=True),
    Parameter("sums", "float64", pointer=True),
    Parameter("arrivals", "uint32", pointer=True),
)
# Two warps. Blocks this small spread even a pilot run of 8,192 paths over 128 multiprocessors.
THREADS = 64
_WARP = 32
# What a kernel may declare, less a little for the flag that marks the last block.
_SHARED_BYTES = 48 * 1024 - 16
# A thread keeps its own total of every product if they fit in 32 registers and the path code leaves room for
# them. The parity set's longer kernels use most of the 255 registers, and their sums are a small part of them.
_MOST_REGISTER_BYTES, _MOST_OPERATIONS = 128, 1_000
# Before compute capability 6.0 a float64 has no atomic addition, so its bits are swapped in until none has intervened.
ATOMIC_ADD = """
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 600
__device__ void atomicAdd(double *total, double value) {
  unsigned long long *const bits = (unsigned long long *)total;
  for (unsigned long long seen = *bits, before = ~seen; seen != before;) {
    before = seen;
    seen = atomicCAS(bits, before, __double_as_longlong(__longlong_as_double(before) + value));
  }
}
#endif"""


class Summation(NamedTuple):
    """CUDA text for each place in a kernel, which makes one pass for each path that a thread takes."""

    threads: int = THREADS
    before: str = ""
    after_path: str = ""
    after_pass: str = ""
    after: str = ""


def summation(trace: Trace, names: Sequence[str], real: str) -> Summation:
    """`names` are the C expressions of the trace's features, and `real` is their C type."""
    places = {node: place for place, node in enumerate(trace.features)}
    pairs = [[places[node] for node in pair] for pair in trace.pairs]
    size = 4 if real == "float" else 8
    if len(pairs) * size <= _MOST_REGISTER_BYTES and len(trace.schedule.live) <= _MOST_OPERATIONS:
        within = _in_registers(pairs, names, real)
    else:
        fitting = [threads for threads in (THREADS, _WARP) if len(names) * (threads + 1) * size <= _SHARED_BYTES]
        if not fitting:
            raise UntraceableError(f"its {len(names)} outputs do not fit in shared memory")
        within = _in_shared_memory(pairs, names, real, fitting[0])
    entries = _table("entries", trace.gram_entries.ravel().tolist())
    across = _across_blocks(len(trace.pairs), trace.gram_entries.size, "entries[entry]", within.threads)
    return within._replace(after=within.after + entries + across)


def accumulating() -> Summation:
    """A thread block is one warp, whose first thread adds to the block's own row, so no sum needs an atomic.

    Threads add atomically only where each path has its own accumulator, and then to a row that no other warp has.
    """
    before = f"""
  double *const accumulated = sums + blockIdx.x * accumulators;
  #pragma unroll 1
  for (unsigned int place = thread; place < accumulators; place += {_WARP}) accumulated[place] = 0;
  __syncthreads();"""
    return Summation(_WARP, before, after=_across_blocks("accumulators", "accumulators", "entry", _WARP))


def accumulate_function(real: str) -> str:
    """Kept out of line: with 400 accumulators, that cuts the time to compile to a third."""
    return f"""
__device__ __noinline__ void accumulate(double *total, {real} value) {{
  for (int gap = {_WARP // 2}; gap; gap /= 2) value += __shfl_down_sync(~0u, value, gap);
  if (threadIdx.x == 0) *total += value;
}}"""


def _in_registers(pairs: list[list[int]], names: Sequence[str], real: str) -> Summation:
    """A product costs one multiply-add for each path, and the threads meet only once, at the end."""
    team = _Team(len(pairs), THREADS, real)
    totals = [f"total{number}" for number in range(len(pairs))]
    return Summation(
        before=f"\n  {real} {', '.join(f'{total} = 0' for total in totals)};",
        after_path="".join(
            f"\n      {total} += {names[left]} * {names[right]};"
            for total, (left, right) in zip(totals, pairs, strict=True)
        ),
        after=team.declared(len(pairs)) + _staged(totals, "  ") + team.adding("staged[pair][i]") + team.written(),
    )


def _in_shared_memory(pairs: list[list[int]], names: Sequence[str], real: str, threads: int) -> Summation:
    """Each pass the threads pool their features and divide the products, so each holds only a few totals."""
    team = _Team(len(pairs), threads, real)
    sides = _table("left", (left for left, _ in pairs)) + _table("right", (right for _, right in pairs))
    idle = f""" else {{
      for (unsigned int feature = 0; feature < {len(names)}; ++feature) staged[feature][thread] = 0;
    }}"""
    return Summation(
        threads,
        before=sides + team.declared(len(names)),
        after_path=_staged(names, "      "),
        after_pass=idle + team.adding("staged[left[pair]][i] * staged[right[pair]][i]") + "\n    __syncthreads();",
        after=team.written(),
    )


def _staged(values: Sequence[str], indent: str) -> str:
    return "".join(f"\n{indent}staged[{row}][thread] = {value};" for row, value in enumerate(values))


def _table(name: str, numbers: Iterable[int]) -> str:
    return f"\n  static const unsigned short {name}[] = {{{', '.join(map(str, numbers))}}};"


class _Team:
    """Divides a block's products among its threads: several threads to a product, or several products to a thread."""

    def __init__(self, pairs: int, threads: int, real: str) -> None:
        self._pairs, self._threads, self._real = pairs, threads, real
        self._sharers = min(_WARP, 2 ** int(math.log2(max(threads // pairs, 1))))
        self._rounds = math.ceil(pairs * self._sharers / threads)
        self._each_round = f"""
    #pragma unroll
    for (unsigned int round = 0; round < {self._rounds}; ++round) {{
      const unsigned int pair = (round * {threads} + thread) / {self._sharers};"""

    def declared(self, rows: int) -> str:
        # The spare column puts the rows in different banks of shared memory.
        return f"""
  __shared__ {self._real} staged[{rows}][{self._threads + 1}];
  {self._real} totals[{self._rounds}] = {{}};"""

    def adding(self, term: str) -> str:
        return f"""
    __syncthreads();{self._each_round}
      if (pair < {self._pairs}) {{
        #pragma unroll 4
        for (unsigned int column = 0; column < {self._threads}; column += {self._sharers}) {{
          const unsigned int i = column + thread % {self._sharers};
          totals[round] += {term};
        }}
      }}
    }}"""

    def written(self) -> str:
        return f"""{self._each_round}
      {self._real} total = totals[round];
      for (unsigned int gap = {self._sharers // 2}; gap > 0; gap /= 2)
        total += __shfl_down_sync(0xffffffffu, total, gap);
      if (pair < {self._pairs} && thread % {self._sharers} == 0)
        sums[(unsigned long long)blockIdx.x * {self._pairs} + pair] = total;
    }}"""


def _across_blocks(pairs: int | str, entries: int | str, place_of_entry: str, threads: int) -> str:
    """Two levels of the tree at a time: the last of four siblings to arrive adds them, and goes on up.

    The fences make a block's sums visible before it is counted, as in NVIDIA's threadFenceReduction sample.
    A group counts in its second member's counter, which no other group at any level uses.
    """
    return f"""
  __shared__ bool is_last;
  const unsigned int origin = blockIdx.x - block;
  volatile double *const partial = sums + (unsigned long long)origin * {pairs};
  #pragma unroll 1
  for (unsigned int level = 0; 1ull << level < blocks; level += 2) {{
    const unsigned int eldest = block >> level >> 2 << 2 << level;
    const unsigned int others = min(((unsigned int)blocks - 1 - eldest) >> level, 3u);
    if (others == 0) continue;
    __threadfence();
    __syncthreads();
    if (thread == 0) is_last = atomicInc(&arrivals[origin + eldest + (1u << level)], others) == others;
    __syncthreads();
    if (!is_last) return;
    __threadfence();
    const unsigned long long apart = (unsigned long long){pairs} << level;
    #pragma unroll 1
    for (unsigned int pair = thread; pair < {pairs}; pair += {threads}) {{
      volatile double *const x = partial + (unsigned long long)eldest * {pairs} + pair;
      x[0] = (x[0] + x[apart]) + ((others > 1 ? x[2 * apart] : 0.0) + (others > 2 ? x[3 * apart] : 0.0));
    }}
  }}
  __syncthreads();
  #pragma unroll 1
  for (unsigned int entry = thread; entry < {entries}; entry += {threads})
    gram[(unsigned long long)row * {entries} + entry] = partial[{place_of_entry}];"""
