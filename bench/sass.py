"""Static counts from the machine code of the GPU kernels. Nothing is run or timed. Needs the test-cuda extra."""

from dataclasses import replace

import gpupricer as gp
from bench.peers import ours
from bench.timing import print_table
from bench.workloads import WORKLOADS
from tests.backends.gpu import nvrtc
from tests.backends.gpu.kernels import cuda_sources

_ARCHITECTURE = 80


def main() -> None:
    rows = []
    for w in (w for w in WORKLOADS if w.trades == 1 and w.assets <= 5):
        for dtype in ("float64", "float32") * (w.dtype == "float64"):
            trade = ours.trade(replace(w, dtype=dtype), 2048, w.strike)
            for name, source in cuda_sources(
                lambda backend, trade=trade: gp.price_book([trade], backend=backend)
            ).items():
                compiled = nvrtc.compile_for(source.text, _ARCHITECTURE)
                whole, path = nvrtc.instructions(compiled.cubin)[0], nvrtc.path_loop(compiled.cubin)
                counts = [compiled.registers, compiled.spilled_bytes, len(whole), len(path) or ""]
                in_float64 = sum(map(nvrtc.is_float64, path)) if path else ""
                rows.append([w.name, dtype, name, *counts, in_float64, len(nvrtc.step_loop(compiled.cubin)) or ""])
    headings = ["workload", "dtype", "kernel", "registers", "spilled", "instructions"]
    headings += ["in the path loop", "of those, float64", "in the step loop"]
    print_table(f"Static counts for sm_{_ARCHITECTURE}", headings, rows)


if __name__ == "__main__":
    main()
