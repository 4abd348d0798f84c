"""What a warm call asks of the host, on the real CuPy with a simulated driver that runs no kernel.

The simulated driver is written in Python, and its time is counted too. Needs the test-cuda extra.
"""

import time
from functools import partial

from bench.timing import print_table
from tests.backends.gpu import simulator
from tests.backends.gpu.budgets import BUDGETS

_ROUNDS = 9


def main() -> None:
    simulator.install()
    import gpupricer as gp

    rows = []
    for name, (book, _, _) in BUDGETS.items():
        price, seconds = partial(gp.price_book, book, backend=simulator.counting_backend()), []
        for _ in range(_ROUNDS):
            simulator.gpu.counts.clear()
            started = time.process_time()
            price()
            seconds.append(time.process_time() - started)
        rows.append(
            [name, simulator.gpu.counts["launches"], simulator.gpu.counts["waits"], f"{1e3 * min(seconds):.1f}"]
        )
    print_table("The host's share", ["call", "launches", "waits", "ms of host time"], rows)


if __name__ == "__main__":
    main()
