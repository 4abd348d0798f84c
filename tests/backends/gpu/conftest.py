"""A test that asks for the `gpu` fixture runs in another process, where CuPy has a simulated GPU."""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import pytest

from tests.backends.gpu.requirements import require_compiler, require_cupy


@cache
def _process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start)


def _start():
    from tests.backends.gpu import simulator

    simulator.install()


def _run(module, name, arguments):
    import cupy

    from gpupricer.backends import fused, probe, runner
    from tests.backends.gpu.simulator import gpu

    fused.compiled.cache_clear()
    probe.gpu_fault.cache_clear()
    runner._float64_seconds.clear()
    cupy.clear_memo()
    gpu.reset()
    with pytest.MonkeyPatch.context() as monkeypatch:
        own = {"gpu": gpu, "monkeypatch": monkeypatch}
        try:
            getattr(importlib.import_module(module), name)(**{key: own.get(key, arguments[key]) for key in arguments})
        except pytest.fail.Exception as failure:  # Such as "DID NOT RAISE", which cannot be pickled.
            raise AssertionError(str(failure)) from failure
        finally:
            for fault in gpu.faults:
                raise fault


@pytest.fixture
def gpu():
    require_cupy()
    require_compiler()


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    names = pyfuncitem._fixtureinfo.argnames
    if "gpu" not in names:
        return None
    arguments = {name: None if name == "monkeypatch" else pyfuncitem.funcargs[name] for name in names}
    try:
        _process().submit(_run, pyfuncitem.module.__name__, pyfuncitem.originalname, arguments).result()
    except BaseException:
        _process().shutdown(wait=False)  # It may have crashed, or been left in a bad state.
        _process.cache_clear()
        raise
    return True
