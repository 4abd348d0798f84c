"""One seed gives one answer, wherever and however it runs."""

import subprocess
import sys

import array_api_strict
import numpy as np
import pytest

import gpupricer as gp
from gpupricer.backends import eager, fused, runner
from gpupricer.montecarlo.exercise import training
from gpupricer.parity import comparison as parity
from gpupricer.pricing import RunOptions, price_all
from tests.backends.gpu.kernels import CASES, EVERY_OR_SLOW


@pytest.fixture
def strict():
    with array_api_strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        yield gp.get_backend(array_api_strict, device=array_api_strict.Device("device1"))


@pytest.mark.parametrize("name", EVERY_OR_SLOW)
def test_fused_and_strict_agree_with_eager_numpy(name, strict):
    comparisons = list(parity.check(CASES[name], [gp.get_backend("numpy"), strict]))
    assert comparisons
    assert [each.fault for each in comparisons] == [None] * len(comparisons)


def test_parity_sees_a_mismatch(cli, monkeypatch):
    flags = "parity --type call --strike 1 --maturity 1 --spot 1 --vol 0.2 --rate 0 --paths 5000"
    assert cli(flags)[0] == 0
    launch = fused._CpuKernel.launch
    monkeypatch.setattr(
        fused._CpuKernel, "launch", lambda self, how, values: launch(self, how, values | {"count": values["count"] - 1})
    )
    status, out, _ = cli(flags)
    assert status == 1
    assert "FAILED: mismatch" in out


def figures(trade, backend):
    [result] = price_all([trade], RunOptions(backend=backend))
    assert result.price is not None
    return result.price, result.stderr, result.upper_bound


@pytest.mark.parametrize("fuse", [True, False])
@pytest.mark.parametrize("name", ["best-of", "sobol asian", "bermudan with upper bound"])
def test_threads_and_batch_sizes_change_no_bit(name, fuse, monkeypatch):
    trade = CASES[name].trade
    trade = trade._replace(method=trade.method.replace(paths=75_000))
    expected = figures(trade, gp.get_backend("numpy", fuse=fuse, threads=1))
    assert figures(trade, gp.get_backend("numpy", fuse=fuse, threads=5)) == expected
    monkeypatch.setattr(runner, "_FIRST_CPU_LAUNCH", 1)
    monkeypatch.setattr(runner, "LAUNCH_SECONDS", 1e-3)
    monkeypatch.setattr(eager, "_NUMPY_CHUNK", 3072)
    assert figures(trade, gp.get_backend("numpy", fuse=fuse, threads=2)) == expected


@pytest.mark.parametrize("slots", [1, 14])
@pytest.mark.parametrize("name", ["bermudan with upper bound", "heston bermudan"])
def test_replaying_from_checkpoints_changes_no_bit(name, slots, monkeypatch):
    trade = CASES[name].trade
    trade = trade._replace(product=trade.product.replace(exercise_times=23))
    expected = figures(trade, "numpy")
    monkeypatch.setattr(training, "HISTORY_BYTES", slots * 3072 * 8)
    assert figures(trade, "numpy") == expected


@pytest.mark.parametrize("assets", [13, 30])
@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_many_assets_are_fused_in_loops(assets, sampler):
    market = gp.BlackScholes(
        spot=np.linspace(90, 110, assets), vol=np.linspace(0.1, 0.4, assets), rate=0.02, correlation=0.3
    )
    arguments = (
        gp.Basket(type="call", strike=100, maturity=1),
        market,
        gp.MonteCarlo(paths=3000, steps=2, sampler=sampler),
    )
    compiled, plain = (gp.price(*arguments, backend=gp.get_backend("numpy", fuse=fuse)) for fuse in (True, False))
    assert compiled.fused
    assert compiled.price == pytest.approx(plain.price, rel=1e-9)


def test_very_many_assets_run_eagerly_and_say_so():
    market = gp.BlackScholes(spot=[1.0] * 600, vol=0.2, rate=0.0, correlation=1)
    result = gp.price(gp.BestOf(type="call", strike=1, maturity=1), market, gp.MonteCarlo(paths=1000))
    assert not result.fused
    assert "ran eagerly" in result.warnings[0]
    assert result.price == pytest.approx(0.07965567, abs=1e-7)


def test_the_selector(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert gp.get_backend("auto").name == "numpy"
    with pytest.raises(gp.BackendError, match="pip install"):
        gp.get_backend("cupy")
    monkeypatch.setenv("GPUPRICER_BACKEND", "cuda")
    with pytest.raises(gp.InputError, match="GPUPRICER_BACKEND = 'cuda'"):
        gp.get_backend()
    assert gp.get_backend(np, threads=3) == gp.get_backend("numpy", threads=3)
    for bad in ({"threads": 0}, {"fuse": "no"}, {"device": 1}):
        with pytest.raises(gp.InputError, match=next(iter(bad))):
            gp.get_backend("numpy", **bad)


def test_one_simulation_imports_nothing_heavy():
    program = (
        "import sys, gpupricer as gp, gpupricer.cli.commands;"
        "gp.price(gp.Vanilla(type='call', strike=1, maturity=1), gp.BlackScholes(spot=1, vol=0.2, rate=0), 'mc');"
        "print(*{'scipy', 'cupy', 'matplotlib', 'pandas', 'distributed', 'rich'} & sys.modules.keys())"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "\n"
