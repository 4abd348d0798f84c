"""Kernels run on threads whose stacks are not ours to size."""

import subprocess
import sys

import pytest

PROGRAM = """
import threading
import gpupricer as gp
from gpupricer.backends import fused

def on_a_small_stack(*arguments):
    threading.stack_size(128 * 1024)
    thread = threading.Thread(target=share_out, args=arguments)
    thread.start()
    thread.join()

share_out, fused.share_out = fused.share_out, on_a_small_stack
book = [
    {"product": "barrier", "barrier": 80, "barrier_type": "down_out", "monitoring": 700, "spot": 100},
    {"product": "asian", "fixings": 200, "spot": 100, "sampler": "sobol"},
    {"product": "basket", "spot": [100] * 150, "correlation": 0.3},
    {"product": "best_of", "spot": [100] * 10, "correlation": 0.3, "exercise": "bermudan", "exercise_times": 4},
]
terms = {"type": "call", "strike": 100, "maturity": 1, "vol": 0.2, "rate": 0.02, "dividend": 0.05, "paths": 4096}
print(all(result.fused and result.price > 0 for result in gp.price_book(book, sensitivities=True, **terms)))
"""


@pytest.mark.slow
def test_the_largest_kernels_fit_in_the_smallest_stack_that_a_thread_gets():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr
