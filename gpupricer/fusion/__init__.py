"""Turns array-API path code into one kernel, for LLVM or CUDA. It knows no finance.

These are the names that path code is written with. The rest of the package is for backends/, which compiles it.
"""

from gpupricer.fusion.control import lesser, loop, map_state, state_arrays, when
from gpupricer.fusion.graph import MAX_LANES, UntraceableError
from gpupricer.fusion.jobs import JobBatch, Stored, Table, UserCode, batches_of, equals_among
from gpupricer.fusion.kernel import BLOCK, Buffer, KernelFunction, Paths, Rows
from gpupricer.fusion.primitives import (
    by_shortcut,
    chosen,
    frozen,
    in_order,
    leaders,
    log_of_normal,
    matrix_product,
    sincospi,
    split_place,
    stack_groups,
    to_index,
    watched,
    with_slope,
    word_to_real,
)
