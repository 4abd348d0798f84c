"""What `doctor` and `parity` print."""

import os
import platform
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata

from gpupricer._version import __version__
from gpupricer.backends import get_backend
from gpupricer.backends.probe import gpu_fault
from gpupricer.backends.threads import usable_cores
from gpupricer.book.rows import Row
from gpupricer.book.valuation import trade_of
from gpupricer.cli import OK, SOME_FAILED
from gpupricer.cli.session import say
from gpupricer.cli.table import aligned, harmless
from gpupricer.errors import InputError
from gpupricer.fusion.disk import VARIABLE, private_folder
from gpupricer.fusion.jit import host_processor
from gpupricer.methods.figures import Wanted
from gpupricer.models import BlackScholes
from gpupricer.parity.comparison import Comparison, ParityCase, backends_at_hand, check
from gpupricer.parity.trades import parity_set
from gpupricer.pricing import price
from gpupricer.products import Vanilla
from gpupricer.progress import reporting
from gpupricer.settings import MonteCarlo

_REQUIRED = ("numpy", "array-api-compat", "llvmlite", "scipy", "pydantic")
_OPTIONAL = ("distributed", "dask-cuda", "matplotlib", "openpyxl", "pyarrow")


def _versions() -> Iterator[tuple[str, str]]:
    yield "gpupricer", __version__
    yield "python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    installed = {str(package.name).lower().replace("_", "-"): package.version for package in metadata.distributions()}
    for name in (*_REQUIRED, *_OPTIONAL):
        yield name, installed.get(name, "not installed")
    cupys = [f"{name} {version}" for name, version in installed.items() if name.split("-")[0] == "cupy"]
    clash = " (these clash: uninstall all, then install one)" * (len(cupys) > 1)
    yield "cupy", ", ".join(cupys) + clash or "not installed"


def _cpu() -> Iterator[tuple[str, str]]:
    yield "threads", str(usable_cores())
    call = Vanilla(type="call", strike=1, maturity=1)
    trial = price(call, BlackScholes(spot=1, vol=0.2, rate=0), MonteCarlo(paths=4096), backend="numpy")
    if trial.fused:
        cpu = host_processor()
        yield "CPU kernels", f"fused for {cpu.name}, with a vector width of {cpu.vector_bits} bits"
    else:
        yield "CPU kernels", f"{trial.warnings[0]}. Run pip install 'llvmlite>=0.45'"


def _kernel_cache() -> str:
    try:
        return str(private_folder())
    except OSError as error:
        return f"none, so each process compiles again ({error}): set {VARIABLE} to a folder of your own"


def _gpus() -> Iterator[tuple[str, str]]:
    try:
        from cupy.cuda import runtime

        driver = runtime.driverGetVersion()
        yield "CUDA driver", f"{driver // 1000}.{driver % 1000 // 10}" if driver else "none"
        for number in range(runtime.getDeviceCount()):
            card = runtime.getDeviceProperties(number)
            memory = card["totalGlobalMem"] / 2**30
            watchdog = ", display watchdog on" * bool(card.get("kernelExecTimeoutEnabled"))
            name = f"{card['name'].decode()}, sm_{card['major']}{card['minor']}"
            yield f"device {number}", f"{name}, {memory:.1f} GiB{watchdog}"
    except Exception:  # The reason for auto's choice, printed next, gives the cause.
        yield "devices", "no GPU found"


def print_diagnosis() -> None:
    auto = get_backend("auto")
    lines = [
        *_versions(),
        *_cpu(),
        ("kernel cache", _kernel_cache()),
        *_gpus(),
        ("auto picks", auto.name),
        ("because", str(auto.reason)),
    ]
    if auto.name == "cupy":
        lines.append(("CuPy's operations", gpu_fault(auto.device.id, fuse=False) or "work too"))
    if default := os.environ.get("GPUPRICER_BACKEND"):
        lines.append(("default backend", f"{default}, from GPUPRICER_BACKEND"))
    for name, text in lines:
        print(f"{name:<18}{harmless(text)}")


def print_parity(
    rows: Sequence[Row] | None, required: str | None, threads: int | None, device: int | None, wanted: Wanted
) -> int:
    get_backend(required, device=device)
    backends, no_gpu = backends_at_hand(threads, device)
    cases, unread = parity_set() if rows is None else [], 0
    for row in rows or ():
        try:
            cases.append(ParityCase(trade_of(row)))
        except InputError as error:
            say(f"row {row.place or 1}: {error}")
            unread += 1
    found: list[Comparison] = []
    with reporting(sys.stderr.isatty()) as report:
        for done, case in enumerate(cases, 1):
            found += check(case._replace(wanted=Wanted(*map(max, case.wanted, wanted))), backends)
            report(done / len(cases))

    figures = {
        "price": ["" if each.result.price is None else f"{each.result.price:.12g}" for each in found],
        "difference": [f"{each.difference:.1e}" for each in found],
        "tolerance": [f"{each.tolerance:.1e}" for each in found],
        "seconds": [f"{each.result.seconds:.3f}" for each in found],
    }
    columns = {
        "trade": [each.result.id or "" for each in found],
        "backend": [f"{each.backend.name} {'fused' if each.backend.fuse else 'eager'}" for each in found],
        "dtype": [each.dtype for each in found],
        **figures,
        "verdict": [f"FAILED: {each.fault}" if each.fault else "ok" for each in found],
    }
    failed = sum(bool(each.fault) for each in found)
    print(aligned(columns, list(figures)))
    print(f"{len(found) - failed} of {len(found)} agree with eager NumPy in float64. Seconds include compiling.")
    if no_gpu:
        print(f"No GPU was checked: {harmless(no_gpu)}")
    return SOME_FAILED if failed or unread else OK
