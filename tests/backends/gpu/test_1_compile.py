"""Layer 1: every kernel compiles under NVRTC, with no spills, and float32 stays float32."""

import pytest

import gpupricer as gp
from gpupricer.backends import LocalExecutor
from gpupricer.models import MODELS
from gpupricer.products import PRODUCTS
from gpupricer.settings import METHODS
from tests.backends.gpu import nvrtc
from tests.backends.gpu.budgets import desk
from tests.backends.gpu.kernels import CASES, ON_LANES, SAMPLED, SAMPLED_OR_SLOW, cuda_sources, lane_source, sources_of
from tests.backends.gpu.requirements import require, require_cupy


@pytest.fixture(autouse=True)
def _needs_nvrtc():
    require_cupy()
    require(nvrtc.disassembler(), "nvdisasm")


def test_the_parity_set_leaves_nothing_out():
    trades = [case.trade for case in CASES.values()]
    assert {type(trade.product) for trade in trades if trade.id in SAMPLED} > set(PRODUCTS.values()) - {gp.Share}
    assert {type(trade.model) for trade in trades} == set(MODELS.values())
    assert {type(trade.method) for trade in trades} == set(METHODS.values())


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", SAMPLED_OR_SLOW)
def test_kernels_compile_without_spills(name, dtype):
    sources = sources_of(CASES[name], dtype)
    assert "sample" in sources
    for kernel, source in sources.items():
        compiled = {architecture: nvrtc.compile_for(source.text, architecture) for architecture in nvrtc.ARCHITECTURES}
        assert {each.spilled_bytes for each in compiled.values()} == {0}, kernel
        if kernel == "sample":
            loop = nvrtc.path_loop(compiled[80].cubin)
            assert loop
            assert any(map(nvrtc.is_float64, loop)) == (dtype == "float64")


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_LANES)
def test_kernels_of_a_trade_to_a_thread_compile_without_spills(name):
    text = lane_source(CASES[name]).text
    assert {nvrtc.compile_for(text, architecture).spilled_bytes for architecture in nvrtc.ARCHITECTURES} == {0}


@pytest.mark.slow
def test_jobs_of_several_scenarios_compile_without_spills(monkeypatch):
    monkeypatch.setattr(LocalExecutor, "has_gpus", True)
    sources = cuda_sources(
        lambda backend: gp.risk(desk(1)[2:4] + desk(1)[:1], greeks=False, shocks={"spot": "-9%:9%:7"}, backend=backend)
    )
    assert len(sources) >= 6
    for name, source in sources.items():
        assert {nvrtc.compile_for(source.text, arch).spilled_bytes for arch in (70, 80, 90)} == {0}, name


@pytest.mark.parametrize("name", ["vanilla", "best-of", "asian"])
def test_a_small_gram_matrix_is_summed_in_registers(name):
    cubin = nvrtc.compile_for(sources_of(CASES[name], "float64")["sample"].text, 80).cubin
    assert not [each.opcode for each in nvrtc.path_loop(cubin) if each.opcode.startswith(("BAR", "LDS", "STS"))]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vanilla", "bermudan best-of", "local vol with derivatives"])
def test_the_oldest_cards_are_served_even_by_a_surfaces_atomics(name):
    texts = [source.text for source in sources_of(CASES[name], "float64").values()]
    assert any("atomicAdd" in text for text in texts) == ("local vol" in name)
    assert all(nvrtc.compile_for(text, 50).registers for text in texts)


def test_the_kernels_for_many_assets_and_for_simulate_compile():
    market = gp.BlackScholes(spot=[1.0] * 30, vol=0.2, rate=0.0, correlation=0.1)

    def run(backend):
        gp.price(gp.BestOf(type="call", strike=1, maturity=1), market, gp.MonteCarlo(paths=64), backend=backend)
        with pytest.warns(UserWarning, match="only recorded"):
            gp.simulate(market.replace(spot=[1.0, 2.0]), [0.5, 1.0], 64, backend=backend)

    sources = cuda_sources(run)
    assert len(sources) == 2
    assert all(
        nvrtc.compile_for(source.text, arch).registers for source in sources.values() for arch in nvrtc.ARCHITECTURES
    )


@pytest.mark.slow
@pytest.mark.parametrize("dates", [None, 3], ids=["european", "bermudan"])
@pytest.mark.parametrize("kind", [gp.Basket, gp.BestOf])
def test_ten_assets_and_their_derivatives_do_not_spill(kind, dates):
    market = gp.BlackScholes(spot=[1.0] * 10, vol=0.2, rate=0.05, dividend=0.1, correlation=0.3)
    option, method = kind(type="call", strike=1, maturity=1), gp.MonteCarlo(paths=64)
    if dates:
        option, method = option.replace(exercise="bermudan", exercise_times=dates), method.replace(training_paths=256)
    sources = cuda_sources(lambda backend: gp.price(option, market, method, backend=backend, greeks=True))
    for name in ("sample", "gradient"):
        assert {nvrtc.compile_for(sources[name].text, arch).spilled_bytes for arch in nvrtc.ARCHITECTURES} == {0}, name
