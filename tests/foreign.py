"""What `.ci/foreign` checks on another platform: python tests/foreign.py CHECK..."""

import json
import math
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import gpupricer as gp
from gpupricer.parity.comparison import check
from gpupricer.parity.trades import parity_set

EXAMPLES = Path(__file__).parents[1] / "examples"
COMMAND = [sys.executable, "-P", "-m", "gpupricer"]
FEW = "vanilla", "barrier", "sobol asian", "basket with derivatives", "bermudan spread", "american by its boundary"
# Those of the example book by formula or grid, and the example positions' value, as Linux on x86-64 gives them.
PRICES, VALUE = {"weekly barrier": 4.65123499, "european call": 5.34980458, "american put": 7.58446527}, 33_334


def run(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, stdin=subprocess.DEVNULL)


def examples():
    results = {each["id"]: each for each in json.loads(run("price", EXAMPLES / "book.csv", "--format=json").stdout)}
    assert all(each["fused"] or each["method"] == "analytic" for each in results.values()), results
    assert all(math.isclose(results[name]["price"], price, rel_tol=1e-8) for name, price in PRICES.items()), results
    market = f"--market={EXAMPLES / 'market.csv'}"
    report = json.loads(
        run("risk", EXAMPLES / "positions.csv", market, "--shock=spot=-0.1,0.1", "--format=json").stdout
    )
    assert (round(report["value"]), report["failed"], len(report["scenarios"])) == (VALUE, [], 2), report


def _agree(cases):
    backends = [gp.get_backend("numpy")]
    faults = [(case.trade.id, each.dtype, each.fault) for case in cases for each in check(case, backends)]
    assert {fault for *_, fault in faults} == {None}, faults


def parity():
    _agree(parity_set()[::3])


def trades():
    _agree([case for case in parity_set() if case.trade.id in FEW])


def files():
    """A reader that has gone, and an output that another program has open."""
    share = ["price", "--product=share", "--spot=7"]
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *share], stdin=subprocess.DEVNULL, stdout=writer, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b""), done
    with tempfile.TemporaryDirectory() as folder, open(path := Path(folder, "open.csv"), "w"):
        done = run(*share, "-o", path)
        assert done.returncode == 2, done
        assert "1,7.0," in Path(done.stderr.strip().rpartition("results are in ")[2]).read_text(), done


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
        print(f"{name}: ok on {platform.system()} {platform.machine()}", flush=True)
