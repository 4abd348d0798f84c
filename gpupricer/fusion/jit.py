"""Compiles a trace for the processor at hand, through llvmlite."""

import ctypes
import pickle
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

from gpupricer._version import __version__
from gpupricer.fusion.disk import remembered
from gpupricer.fusion.elementary import AVX512_LOWERINGS, LOWERINGS
from gpupricer.fusion.graph import MAX_LANES
from gpupricer.fusion.kernel import Parameter, Signature, Trace
from gpupricer.fusion.llvm import Writer, parameters_of
from gpupricer.fusion.order import is_wide
from gpupricer.fusion.recipe import name_of
from gpupricer.fusion.tracer import Lowerings

# llvmlite's modules share one LLVM context, which is not safe for two threads at once.
_COMPILING = threading.Lock()
# In numbers, for all the paths that run together. That is a megabyte, the size of a core's own cache.
_MOST_SCRATCH = 2**17
_THREAD, _PAGE = threading.local(), 4096


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vector_bits(self) -> int:
        return 512 if "+avx512f" in self.features else 256 if "+avx" in self.features else 128


class MachineCode(NamedTuple):
    code: bytes
    signature: Signature
    operations: int


@cache
def host_processor() -> Processor:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not list them. The processor's name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def lowerings_for(processor: Processor) -> Lowerings:
    return AVX512_LOWERINGS if processor.vector_bits == 512 else LOWERINGS


def most_lanes(processor: Processor) -> int:
    """Four registers of float64."""
    return processor.vector_bits // 16


def source_for(trace: Trace, processor: Processor) -> str:
    lanes, tile = _in_stages(trace, processor) or (_lanes(trace, processor),) * 2
    return Writer(trace, lanes, tile, register=max(processor.vector_bits // 64, 4)).module()


def _fewest_lanes(trace: Trace) -> int:
    return 16 if any(node.dtype == "float32" for node in trace.schedule.live) else 8


def _most_paths(trace: Trace) -> int:
    return _MOST_SCRATCH // max(sum(memory.slots for memory in trace.scratch), 1)


def _lanes(trace: Trace, processor: Processor) -> int:
    """Several registers to a value let independent chains overlap. Long kernels overlap without that."""
    size = len(trace.schedule.live)
    lanes = MAX_LANES if size < 1_000 else 16 if size < (4_000 if processor.vector_bits == 512 else 2_000) else 8
    # Each accumulator is a trip to memory, and each turn of a loop over assets has its overhead. All the lanes share
    # those.
    gains_by_lanes = trace.accumulates or any(map(is_wide, trace.schedule.blocks.values()))
    if gains_by_lanes and _most_paths(trace) >= MAX_LANES:
        lanes = MAX_LANES
    return min(max(lanes, _fewest_lanes(trace)), most_lanes(processor), trace.most_lanes)


def _in_stages(trace: Trace, processor: Processor) -> tuple[int, int] | None:
    """The lanes and the tile, where stages pay. They have been measured on AVX2 alone."""
    schedule, lanes = trace.schedule, _fewest_lanes(trace)
    tile = min(trace.most_lanes, 1 << _most_paths(trace).bit_length() - 1)
    # Many assets in one step have chains enough side by side, and too many values would cross each cut.
    has_steps = any(block.repeats for block in schedule.blocks)
    is_narrow = len(schedule.live) < (2_000 if has_steps else 1_000) and not any(map(is_wide, schedule.blocks.values()))
    is_read_across = any(node.op == "reload" and not node.varying for node in schedule.live)
    pays = processor.vector_bits == 256 and is_narrow and tile >= 4 * lanes
    return (lanes, tile) if pays and not is_read_across else None


def compiled_count() -> int:
    """How many kernels this process has compiled, or taken from the disk."""
    return _load.cache_info().misses


def object_code(source: str, processor: Processor) -> bytes:
    """The trace is already simplified and scheduled, so LLVM has only to put slots in registers, and make code."""
    import llvmlite.binding as llvm

    with _COMPILING:
        target = llvm.Target.from_triple(processor.triple)
        machine = target.create_target_machine(processor.name, processor.features, opt=2, jit=True)
        module, passes = llvm.parse_assembly(source), llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return bytes(machine.emit_object(module))


def compile_kernel(recipe: Any, make_trace: Callable[[], Trace]) -> MachineCode:
    """`recipe` is all that the trace is made from. The disk is searched by that, and then by the trace's source."""
    import llvmlite
    import llvmlite.binding as llvm

    processor = host_processor()
    tools = repr((__version__, llvmlite.__version__, llvm.llvm_version_info, processor)).encode()

    def traced() -> bytes:
        source = source_for(trace := make_trace(), processor)
        code = remembered(tools + source.encode(), lambda: object_code(source, processor))
        return pickle.dumps(MachineCode(code, trace.signature, len(trace.schedule.live)))

    found: MachineCode = pickle.loads(remembered(tools + name, traced) if (name := name_of(recipe)) else traced())
    return found


def function_of(kernel: MachineCode) -> Callable[..., None]:
    """A function of (begin, end, sums, *parameters) that releases the GIL while it runs."""
    return _load(kernel.code, parameters_of(kernel.signature))


@lru_cache(maxsize=256)
def _load(code: bytes, parameters: tuple[Parameter, ...]) -> Callable[..., None]:
    import llvmlite.binding as llvm

    processor = host_processor()
    with _COMPILING:
        machine = llvm.Target.from_triple(processor.triple).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address, sizer = map(engine.get_function_address, ("kernel", "space_bytes"))
    pointer, word = ctypes.c_void_p, ctypes.c_uint64
    kinds = [pointer if parameter.pointer else word for parameter in parameters]
    function, size = (
        ctypes.CFUNCTYPE(None, pointer, word, word, pointer, *kinds)(address),
        ctypes.CFUNCTYPE(word)(sizer)(),
    )
    function.engine = engine  # type: ignore[attr-defined]  # The engine owns the machine code.
    return lambda *arguments: function(_space(size), *arguments)


def _space(size: int) -> int:
    """The address of this thread's working space, which is kept from one kernel to the next so as to stay in cache."""
    if getattr(_THREAD, "size", -1) < size:
        _THREAD.size, _THREAD.space = size, ctypes.create_string_buffer(size + _PAGE)
    return -(-ctypes.addressof(_THREAD.space) // _PAGE) * _PAGE
