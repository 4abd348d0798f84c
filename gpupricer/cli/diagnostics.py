"""What `doctor`, `parity` and `trial` print."""

import os
import platform
from collections.abc import Iterator
from importlib import metadata

from gpupricer._version import __version__
from gpupricer.backends import get_backend
from gpupricer.backends.backend import float64_slowdown, taking_all
from gpupricer.backends.probe import gpu_fault
from gpupricer.backends.threads import usable_cores
from gpupricer.book.rows import Rows
from gpupricer.book.valuation import trade_of
from gpupricer.cli import OK, SOME_FAILED
from gpupricer.cli.session import say
from gpupricer.cli.table import Streamed, harmless
from gpupricer.cli.trial import JOBS, trial_of
from gpupricer.errors import BackendError, InputError, shown
from gpupricer.fusion.disk import VARIABLE, private_folder
from gpupricer.fusion.jit import host_processor
from gpupricer.methods.figures import Wanted
from gpupricer.models import BlackScholes
from gpupricer.one_trade import price
from gpupricer.parity.comparison import Comparison, ParityCase, backends_at_hand, check
from gpupricer.parity.trades import parity_set, wide_set
from gpupricer.products import Vanilla
from gpupricer.settings import MonteCarlo

_REQUIRED = ("numpy", "array-api-compat", "llvmlite", "scipy", "pydantic")
_OPTIONAL = ("distributed", "dask-cuda", "matplotlib", "openpyxl", "pyarrow")
# The lines of the diagnosis that describe the machine, and cannot hold a path.
_REPORTED = ("gpupricer", "python", "numpy", "llvmlite", "cupy", "threads", "CPU kernels       fused", "CUDA", "device")
_LONGEST_NAME = 40


def _versions() -> Iterator[tuple[str, str]]:
    yield "gpupricer", __version__
    yield "python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    installed = {str(package.name).lower().replace("_", "-"): package.version for package in metadata.distributions()}
    for name in (*_REQUIRED, *_OPTIONAL):
        yield name, installed.get(name, "not installed")
    cupys = [f"{name} {version}" for name, version in installed.items() if name.split("-")[0] == "cupy"]
    clash = " (these clash: uninstall all, then install one)" if len(cupys) > 1 else ""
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
        from cupy.cuda import Device, runtime

        driver = runtime.driverGetVersion()
        yield "CUDA driver", f"{driver // 1000}.{driver % 1000 // 10}" if driver else "none"
        for number in range(runtime.getDeviceCount()):
            card = runtime.getDeviceProperties(number)
            memory = card["totalGlobalMem"] / 2**30
            watchdog = ", display watchdog on" if card.get("kernelExecTimeoutEnabled") else ""
            name = f"{card['name'].decode()}, sm_{card['major']}{card['minor']}"
            slowdown = float64_slowdown(Device(number))
            yield f"device {number}", f"{name}, {memory:.1f} GiB{watchdog}, float64 {slowdown}x slower than float32"
    except Exception:  # The reason for auto's choice, printed next, gives the cause.
        yield "devices", "no GPU found"


def print_diagnosis() -> list[str]:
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
    printed = [f"{name:<18}{harmless(text)}" for name, text in lines]
    print(*printed, sep="\n", flush=True)
    return printed


def print_parity(
    rows: Rows | None, required: str | None, threads: int | None, device: int | None, wanted: Wanted
) -> int:
    get_backend(required, device=device)
    backends, no_gpu = backends_at_hand(threads, device)
    cases, unread = [*parity_set(), *(() if no_gpu else wide_set())] if rows is None else [], 0
    for row in rows or ():
        try:
            cases.append(ParityCase(trade_of(row)))
        except InputError as error:
            say(f"row {row.place or 1}: {error}")
            unread += 1
    width = min(max((len(case.trade.id or "") for case in cases), default=0), _LONGEST_NAME)
    table = Streamed(
        {"trade": width, "backend": 11, "dtype": 7}, {"price": 17, "difference": 0, "tolerance": 0, "seconds": 0}
    )
    faults = list[str | None]()
    for case in cases:
        try:
            for each in check(case._replace(wanted=Wanted(*map(max, case.wanted, wanted))), backends):
                table.add(*_cells(each))
                faults.append(each.fault)
        except BackendError as error:
            raise BackendError(f"at the trade {shown(case.trade.id)}, {error}") from error
    print(f"{faults.count(None)} of {len(faults)} agree with eager NumPy in float64. Seconds include compiling.")
    if no_gpu:
        print(f"No GPU was checked: {harmless(no_gpu)}")
    return SOME_FAILED if any(faults) or unread else OK


def _cells(each: Comparison) -> list[str]:
    result, backend = each.result, f"{each.backend.name} {'fused' if each.backend.fuse else 'eager'}"
    price, verdict = (
        "" if result.price is None else f"{result.price:.12g}",
        f"FAILED: {each.fault}" if each.fault else "ok",
    )
    gaps = (f"{gap:.1e}" for gap in (each.difference, each.tolerance))
    return [result.id or "", backend, each.dtype, price, *gaps, f"{result.seconds:.3f}", verdict]


def print_trial(wanted: str | None) -> int:
    """The CPU's half runs in any case."""
    chosen, machine = get_backend(wanted or "auto"), print_diagnosis()
    backends = {"CPU": get_backend("numpy")} | ({"GPU": taking_all(chosen)} if chosen.name == "cupy" else {})
    timed = [f"{name} {heat}" for name in backends for heat in ("cold", "warm")]
    print("\nSeconds for each job. Cold is its first run in this process, which may have to compile.")
    figures = dict.fromkeys([*timed, "speed-up"] if "GPU" in backends else timed, 0)
    table, failed = Streamed({"job": max(map(len, JOBS)), "dtype": 7}, figures), False
    for job in JOBS:
        try:
            for dtype, runs, fault in trial_of(job, list(backends.values())):
                seconds = [f"{each:.2f}" if run.figures else "" for run in runs for each in (run.cold, run.warm)]
                speed_up = ["" if fault else f"{runs[0].warm / run.warm:.1f}x" for run in runs[1:]]
                table.add(job, dtype, *seconds, *speed_up, f"FAILED: {fault}" if fault else "agrees, and repeats")
                failed |= bool(fault)
        except BackendError as error:
            table.add(job, "", *[""] * len(figures), f"FAILED: {error}")
            failed = True
            break
    if "GPU" not in backends:
        print("No GPU was tried, so float32 was compared with float64 on the CPU.")
    print("\nTo report this, paste the block below. It holds no path and no trade of yours.\n")
    print("```text", *(line for line in machine if line.startswith(_REPORTED)), "", *table.lines, "```", sep="\n")
    return SOME_FAILED if failed else OK
