"""The host's time for three jobs on a GPU, beside that of another release. BASELINE names its checkout.

Each release has a process of its own, on the real CuPy with a simulated driver, and their calls are interleaved. That
driver runs no kernel, so each launch is answered with the sums that the CPU found for it in an untimed first call.
"""

import os
import statistics
import subprocess
import sys
import time

_ROUNDS = 25
_JOBS = ("200 Asians", "the example note, with sensitivities", "the example risk run")


def _serve() -> None:
    """Times each job that is named on standard input, with the checkout in the working folder."""
    sys.path.insert(0, os.getcwd())
    from tests.backends.gpu import simulator
    from tests.backends.gpu.budgets import BUDGETS

    simulator.install()
    import gpupricer as gp
    from examples.worst_of_note import MARKET, NOTE
    from gpupricer.backends import LocalExecutor

    gpu, cpu, sum_paths = simulator.counting_backend(), LocalExecutor("numpy"), LocalExecutor.sum_paths
    shocks, known = {"spot": "-10%:10%:5", "vol": "-0.05:0.05:3"}, {name: [] for name in _JOBS}
    calls = (
        lambda: gp.price_book(BUDGETS["200 Asians"][0], backend=gpu),
        lambda: gp.price(NOTE, MARKET, gp.MonteCarlo(paths=2**19), sensitivities=True, backend=gpu),
        lambda: gp.risk("examples/positions.csv", market="examples/market.csv", shocks=shocks, backend=gpu),
    )
    for name in map(str.strip, sys.stdin):
        answers = iter(known[name].copy())

        def answered(executor, *launch, answers=answers, own=known[name]):
            sum_paths(executor, *launch)
            if (sums := next(answers, None)) is None:
                own.append(sums := sum_paths(cpu, *launch))
            return sums

        LocalExecutor.sum_paths, started = answered, time.process_time()
        calls[_JOBS.index(name)]()
        print(time.process_time() - started, flush=True)


def main() -> None:
    from bench.timing import pin, print_table

    pin(1)
    call, environment = [sys.executable, "-P", __file__, "--serve"], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    servers = [subprocess.Popen(call, cwd=folder, env=environment, **pipes) for folder in (".", os.environ["BASELINE"])]

    def seconds(server: subprocess.Popen, name: str) -> float:
        print(name, file=server.stdin)
        return float(server.stdout.readline())

    rows = []
    for name in _JOBS:
        _, *rounds = ([seconds(server, name) for server in servers] for _ in range(1 + _ROUNDS))
        times = (f"{1e3 * statistics.median(each):.0f}" for each in zip(*rounds, strict=True))
        rows.append([name, *times, f"{statistics.median(ours / theirs for ours, theirs in rounds):.2f}"])
    for server in servers:
        server.communicate()
    print_table("The host's time", ["job", "ms", "the baseline's ms", "ratio"], rows)


if __name__ == "__main__":
    _serve() if sys.argv[1:] == ["--serve"] else main()
