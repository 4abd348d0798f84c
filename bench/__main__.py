"""Time gpupricer beside its peers and beside itself, interleaved, on one core. Exits 1 if prices disagree."""

import argparse
import os
import platform
import sys
from importlib import import_module
from importlib.util import find_spec

from bench import timing

SECTIONS = (
    "peers",
    "early_exercise",
    "scaling",
    "features",
    "derivatives",
    "grids",
    "smile",
    "slv",
    "calibration",
    "notes",
    "bias",
    "desk",
    "note_book",
    "books",
    "cold",
    "dask",
    "memory",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--backend", default="numpy", choices=("numpy", "cupy"))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="only the peer workloads with this in their name")
    parser.add_argument("--peers", default="", help="only these peers, by commas")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")

    # Before anything starts a thread pool. JAX stays on the CPU, like the other peers.
    timing.pin(1)
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
    # With no kernels on disk, a first call shows the time to compile.
    os.environ["GPUPRICER_KERNEL_CACHE"] = ""
    import gpupricer as gp
    from bench import measures, processes, race
    from gpupricer.fusion.jit import host_processor

    try:
        backend = gp.get_backend(arguments.backend, threads=1)
    except gp.BackendError as error:
        sys.exit(str(error))
    cpu = host_processor()
    print(f"{backend.name} on {cpu.name} ({cpu.vector_bits}-bit vectors), Python {platform.python_version()}")
    agreed = True
    for section in arguments.sections or SECTIONS:
        if section == "peers":
            agreed = race.race(backend, arguments.rounds, arguments.only, arguments.peers)
        elif find_spec(f"bench.{section}"):
            getattr(import_module(f"bench.{section}"), section)(backend, arguments.rounds)
        else:
            getattr(measures if hasattr(measures, section) else processes, section)(backend, arguments.rounds)
    sys.exit(not agreed)


if __name__ == "__main__":
    main()
