"""The simulated paths themselves."""

import math
from dataclasses import dataclass

import numpy as np

from gpupricer.arrays import Array, HostArray
from gpupricer.backends import Backend
from gpupricer.backends.engine import Engine
from gpupricer.errors import InputError
from gpupricer.fusion.control import loop
from gpupricer.fusion.kernel import Buffer, Paths
from gpupricer.fusion.program import Program, Table, flatten
from gpupricer.market import Claim
from gpupricer.methods.monte_carlo import MonteCarlo
from gpupricer.methods.monte_carlo.draws import PRICING
from gpupricer.methods.monte_carlo.walk import Cursor, Scenario, Simulation, Walker
from gpupricer.models import Model
from gpupricer.numerics.sobol import byte_tables

_MOST_BYTES = 2**37


@dataclass(frozen=True)
class _Nothing(Claim):
    pass


def _store_spots(
    paths: Paths, job: tuple[Simulation, Table, Array], spots: Buffer, sobol: Buffer | None = None
) -> None:
    simulation, nodes, dates = job
    walker = Walker(paths, simulation, PRICING, sobol)

    def on_date(date: Array, cursor: Cursor) -> Cursor:
        cursor = walker.advance(cursor, nodes[date], nodes[date + 1])
        spots.store(date, paths.xp.concat([leg.point.spots for leg in walker.legs(cursor, nodes[date + 1])]))
        return cursor

    loop(0, dates, on_date, walker.start())


def simulate_spots(backend: Backend, model: Model, times: HostArray, settings: MonteCarlo) -> tuple[Array, str | None]:
    """The spots shaped (times, assets, paths), and the reason if they could not be made by a fused kernel."""
    size = len(times) * model._assets * settings.paths * np.dtype(settings.dtype).itemsize
    too_many = InputError(
        f"paths = {settings.paths:,} would take {size / 2**30:,.1f} GiB: ask for fewer paths or times"
    )
    if size > _MOST_BYTES:
        raise too_many
    maturity = float(times[-1])
    law = model._law(model._grid(times, maturity, settings.steps or model._steps(maturity)))
    simulation = Simulation.of(Scenario(model._market(law), _Nothing()), law, settings)
    job = simulation, Table(np.append(0, law.nodes(times))), np.uint64(len(times))
    xp, samples, draws = (
        backend.xp,
        math.ceil(settings.paths / simulation.twins),
        (len(law.times) - 1) * simulation.factors,
    )
    try:
        engine = Engine(backend, Program.of([flatten(job)], settings.dtype))
        spots = engine.buffer(len(times), simulation.twins * model._assets, samples)
        tables = {"sobol": backend._table(byte_tables, draws)} if simulation.bridge else {}
        engine.run(_store_spots, samples, draws * simulation.twins, spots=spots, **tables)
        by_twin = xp.reshape(spots, (len(times), simulation.twins, model._assets, -1))
        paired = xp.reshape(xp.permute_dims(by_twin, (0, 2, 3, 1)), (len(times), model._assets, -1))
    except MemoryError:
        raise too_many from None
    return paired[..., : settings.paths], engine.receipt.fallback
