"""The simulated paths themselves."""

import math

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends import Backend, KernelRunner, to_device
from gpupricer.errors import InputError
from gpupricer.fusion import Buffer, JobBatch, Paths, Table, loop
from gpupricer.methods.base import entry_for
from gpupricer.methods.timeline import Timeline, market_grid
from gpupricer.models import Model, market_of
from gpupricer.models.base import asset_count
from gpupricer.montecarlo.dynamics.particles import Particles
from gpupricer.montecarlo.dynamics.table import DYNAMICS
from gpupricer.montecarlo.job import Job, PathMarket
from gpupricer.montecarlo.noise.arrivals import arrival_steps
from gpupricer.montecarlo.noise.draws import PRICING
from gpupricer.montecarlo.noise.noise import Noise
from gpupricer.montecarlo.path import Claim
from gpupricer.montecarlo.walk import PathState, Walker
from gpupricer.numerics.sobol import byte_tables
from gpupricer.settings import MonteCarlo

# More than any GPU or ordinary host has. A larger request might be granted, and the process killed when it is used.
_MOST_BYTES = 2**37


def _store_spots(paths: Paths, schedule: tuple[Job, Table, Array], spots: Buffer, sobol: Buffer | None = None) -> None:
    job, nodes, dates = schedule
    walker = Walker(paths, job, PRICING, sobol)

    def on_date(date: Array, path: PathState) -> PathState:
        path = walker.advance(path, nodes[date], nodes[date + 1])
        spots.store(date, paths.xp.concat([leg.point.spots for leg in walker.legs(path, nodes[date + 1])]))
        return path

    loop(0, dates, on_date, walker.start())


def simulate_spots(
    backend: Backend, model: Model, times: HostArray, settings: MonteCarlo, particles: Particles | None = None
) -> tuple[Array, str | None]:
    """The spots shaped (times, assets, paths), and the reason if they could not be made by a fused kernel."""
    size = len(times) * asset_count(model) * settings.paths * np.dtype(settings.dtype).itemsize
    too_many = f"paths = {settings.paths:,} would take {size / 2**30:,.1f} GiB: ask for fewer paths or times"
    if size > _MOST_BYTES:
        raise InputError(too_many)
    maturity = float(times[-1])
    market, recipe = market_of(model), entry_for(DYNAMICS, model)
    assert recipe
    steps = max(settings.steps or recipe.steps(market, maturity), arrival_steps(market, maturity))
    timeline = Timeline.of(market, market_grid(market, times, maturity, steps))
    moves = PathMarket.of(
        recipe.built(market, timeline, particles or recipe.particles(settings)), timeline, market.has_random_vol
    )
    noise = Noise.of(settings, timeline, moves.dynamics.factors)
    schedule = Job.of(noise, moves, Claim()), Table(np.append(0, timeline.nodes(times))), np.uint64(len(times))
    xp, samples = backend.xp, math.ceil(settings.paths / noise.twins)
    try:
        runner = KernelRunner(backend, JobBatch.of([schedule], settings.dtype))
        spots = runner.buffer(len(times), noise.twins * market.assets, samples)
        tables = {"sobol": to_device(backend, byte_tables(noise.normals), "uint32")} if noise.bridge else {}
        runner.run(_store_spots, samples, noise.normals * noise.twins, spots=spots, **tables)
        by_twin = xp.reshape(spots, (len(times), noise.twins, market.assets, -1))
        paired = xp.reshape(xp.permute_dims(by_twin, (0, 2, 3, 1)), (len(times), market.assets, -1))
    except MemoryError:
        raise InputError(too_many) from None
    return paired[..., : settings.paths], runner.provenance.fallback
