"""Real Dask clusters of separate processes, on loopback."""

import os
import signal
import socket
import time
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError

import gpupricer as gp
from bench import note_book
from examples.autocallable import MARKET, NOTE
from gpupricer import pricing
from gpupricer.backends import cluster
from gpupricer.backends.eager import GPU_SPAN
from gpupricer.backends.executor import GPU_SPEEDUP, GramSums, KernelCall
from gpupricer.pricing import RunOptions, price_all
from tests.backends.gpu.budgets import desk
from tests.backends.gpu.kernels import CASES

pytestmark = pytest.mark.xdist_group("cluster")
ASIAN = CASES["asian"].trade[:2]
CALL = "--type call --strike 1 --maturity 1 --spot 1 --vol 0.2 --rate 0 --paths 99999"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as workers, Client(workers, set_as_default=False) as client:
        yield client


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr(cluster, "_FIRST_TASK_DRAWS", 2**18)


def figures(result):
    assert result.price is not None, result
    return (
        result.price,
        result.stderr,
        result.paths,
        result.upper_bound,
        result.greeks,
        result.greeks_stderr,
        result.sensitivities,
        result.cross_gammas_stderr,
        result.fused,
    )


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("asian", {"paths": 300_001}),
        ("asian", {"paths": 10**7, "target_error": 0.001}),
        ("digital with Greeks", {"paths": 100_000}),
        ("sobol asian", {"paths": 50_000}),
        pytest.param("slv barrier", {"paths": 100_000}, marks=pytest.mark.slow),
        ("basket with derivatives", {"paths": 300_000}),
        ("bermudan with upper bound", {"paths": 50_000, "outer_paths": 300}),
    ],
)
def test_a_cluster_gives_the_local_bits(client, name, settings):
    trade, wanted = CASES[name]
    arguments = trade.product, trade.model, trade.method.replace(**settings)
    assert figures(gp.price(*arguments, **wanted._asdict(), client=client)) == figures(
        gp.price(*arguments, **wanted._asdict())
    )


def test_a_product_that_the_workers_cannot_import(client):
    class Doubled(type(NOTE)):
        def payoff(self, xp, alive, spots):
            return 2 * super().payoff(xp, alive, spots)

    arguments = Doubled(**dict(NOTE)), MARKET, gp.MonteCarlo(paths=20_000)
    assert figures(gp.price(*arguments, client=client)) == figures(gp.price(*arguments))


@pytest.mark.slow
def test_cash_flows_and_a_tile_are_spread_by_paths(client):
    note = [CASES["issuer-callable note"].trade]
    here, there = (price_all(note, RunOptions(client=each, cash_flows=True))[0] for each in (None, client))
    assert there.cash_flows == here.cash_flows
    book, market = note_book.notes(4, 3, longest=0.6, paths=2**12), note_book.market(3, np.array([0.5]))
    here, there = (gp.risk(book, market=market, client=each) for each in (None, client))
    assert (there.failed, there.value, there.underlyings) == ([], here.value, here.underlyings)


def test_a_book_is_spread_by_trade(client):
    trades = [CASES[name].trade for name in ("asian", "digital with Greeks", "tree", "barrier formula", "quantization")]
    assert list(map(figures, price_all(trades, RunOptions(client=client)))) == list(
        map(figures, price_all(trades, RunOptions()))
    )


def test_few_tasks_are_in_flight_and_ctrl_c_cancels_them(client):
    in_flight = []

    def interrupt(share):
        in_flight.append(len(client.cluster.scheduler.tasks))
        if len(in_flight) == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gp.price(*ASIAN, gp.MonteCarlo(paths=10**12), client=client, progress=interrupt)
    assert max(in_flight) <= 12
    deadline = time.monotonic() + 20
    while any(client.processing().values()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(client.processing().values())
    assert gp.price(*ASIAN, gp.MonteCarlo(paths=4096), client=client).price > 0


def test_workers_that_cannot_do_the_work_are_named(client, monkeypatch):
    if gp.get_backend("auto").name == "numpy":
        with pytest.raises(gp.BackendError, match=r"worker tcp://127\.0\.0\.1.*cupy cannot run"):
            gp.price(*ASIAN, client=client, backend="cupy")
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(gp.BackendError, match=f"has gpupricer {gp.__version__}: install gpupricer 99.0"):
        gp.price(*ASIAN, client=client)
    monkeypatch.setattr(cluster, "_ASK_VERSION", cluster._ASK_VERSION.replace("gpupricer", "not_installed"))
    with pytest.raises(gp.BackendError, match="has no gpupricer"):
        gp.price(*ASIAN, client=client)


def test_a_worker_that_dies_while_it_is_checked_is_passed_over(client, monkeypatch):
    victim = next(iter(client.run(os.getpid).values()))
    dying = f"(lambda os: os.getpid() == {victim} and os._exit(1))(__import__('os')) or {cluster._ASK_VERSION}"
    monkeypatch.setattr(cluster, "_ASK_VERSION", dying)
    method = gp.MonteCarlo(paths=4096)
    assert figures(gp.price(*ASIAN, method, client=client)) == figures(gp.price(*ASIAN, method))
    client.wait_for_workers(2, timeout=60)
    assert victim not in client.run(os.getpid).values()


class StubClient:
    """Its workers answer the opening questions, and every task at once, with `answer` of the task's last argument."""

    status = "running"

    def __init__(self, backends, answer=lambda batch: [gp.Result() for _ in batch.value.trades]):
        self._backends, self._answer, self.sent = backends, answer, []

    def wait_for_workers(self, count, timeout):
        pass

    def nthreads(self):
        return dict.fromkeys(range(len(self._backends)), 1)

    def run(self, function, *arguments, on_error):
        return {n: gp.__version__ if function is eval else (name, 1) for n, name in enumerate(self._backends)}

    def submit(self, *call, pure):
        self.sent.append(call[-1])
        return SimpleNamespace(result=lambda: self._answer(call[-1]))


def sixty_fixings(**settings):
    trade = CASES["asian"].trade
    return trade._replace(product=trade.product.replace(fixings=60), method=gp.MonteCarlo(**settings))


def paths_of_tasks(backends, work, seconds):
    """How a run of 2**24 paths is cut up, where each path makes `work` draws and each task takes so many seconds."""
    client = StubClient(backends, lambda paths: (GramSums(0.0, frozenset()), seconds))
    call = KernelCall(SimpleNamespace(jobs=1), None, work, {})
    cluster.ClusterExecutor(client, "auto").sum_paths(call, 0, 2**24, (paths := []).append)
    return paths


def test_a_lone_worker_that_dies_while_it_is_checked_is_replaced():
    client = StubClient(["numpy"])
    deaths, run = [{0: CommClosedError()}], client.run
    client.run = lambda *call, on_error: deaths.pop() if deaths else run(*call, on_error=on_error)
    price_all([sixty_fixings()], RunOptions(client=client))
    assert len(client.sent) == 1
    client.run = lambda *call, on_error: {0: CommClosedError()}
    with pytest.raises(gp.BackendError, match="no worker that answers"):
        price_all([sixty_fixings()], RunOptions(client=client))


@pytest.mark.parametrize(
    ("backends", "tasks"), [(["numpy"] * 2, 80), (["cupy", "numpy"], 80), (["cupy"] * 2, 4), (["cupy"] * 8, 16)]
)
def test_a_books_tasks_are_sized_for_what_the_workers_run(backends, tasks):
    price_all([sixty_fixings()] * 400, RunOptions(client=(client := StubClient(backends))))
    assert len(client.sent) == tasks


@pytest.mark.parametrize(("backend", "sent_whole"), [("numpy", 0), ("cupy", 4)])
def test_a_gpu_takes_whole_a_trade_that_cores_would_share(monkeypatch, backend, sent_whole):
    monkeypatch.setattr(pricing, "_place_batch", lambda batch, *_: [gp.Result() for _ in batch.trades])
    price_all([sixty_fixings(paths=2**24)] * 4, RunOptions(client=(client := StubClient([backend] * 2))))
    assert len(client.sent) == sent_whole


def test_a_runs_first_task_is_sized_for_what_the_workers_run():
    on_cores, on_gpus = (paths_of_tasks([backend] * 2, work=2**10, seconds=1.0)[0] for backend in ("numpy", "cupy"))
    assert on_gpus == GPU_SPEEDUP * on_cores


@pytest.mark.parametrize("backends", [["cupy", "cupy"], ["cupy", "numpy"]])
def test_slow_tasks_never_cut_an_eager_gpus_span(backends):
    assert {paths % GPU_SPAN for paths in paths_of_tasks(backends, work=2**16, seconds=100.0)} == {0}


@pytest.mark.usefixtures("small_tasks")
def test_a_killed_worker_and_a_lone_one_change_no_bit(client):
    method, victims = gp.MonteCarlo(paths=2**23), list(client.run(os.getpid).values())[:1]
    expected = figures(gp.price(*ASIAN, method))

    def kill(share):
        if 0.1 < share < 0.9 and victims:
            os.kill(victims.pop(), signal.SIGTERM)

    assert figures(gp.price(*ASIAN, method, client=client, progress=kill)) == expected
    assert not victims
    client.wait_for_workers(2, timeout=60)
    client.retire_workers([next(iter(client.nthreads()))])
    assert len(client.nthreads()) == 1
    assert figures(gp.price(*ASIAN, method, client=client)) == expected


def test_the_command_line(cli, monkeypatch):
    local, spread = (
        cli("price", CALL, "--format csv", flag)[1].splitlines()[1].split(",")[:9] for flag in ("", "--scheduler local")
    )
    assert spread == local
    monkeypatch.setattr(cluster, "_SCHEDULER_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        status, _, err = cli("price", CALL, f"--scheduler tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert status == 2
    assert "no Dask scheduler answers" in err


def test_a_risk_report_is_the_same_on_a_cluster(client):
    here, there = (gp.risk(desk(1)[:4], shocks={"spot": "-9%:9%:4"}, client=each) for each in (None, client))
    assert (there.value, there.stderr, there.underlyings) == (here.value, here.stderr, here.underlyings)
    assert there.scenarios == here.scenarios
