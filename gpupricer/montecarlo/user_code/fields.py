"""A user's product as its own methods see it on one date."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace, total
from gpupricer.errors import InputError
from gpupricer.field_types import SAME_TIME
from gpupricer.fusion import frozen
from gpupricer.products import Product
from gpupricer.products.custom import schedules_of

# The columns of `places_in`.
PLACE_WIDTH = 3


class ScheduleNow(NamedTuple):
    """What a `Schedule` field is inside the methods."""

    xp: Namespace
    name: str
    # See `places_in`.
    place: Array

    @property
    def due(self) -> Array:
        """Whether this date is one of the schedule's."""
        return frozen(self.xp, self.place[0, ...] > 0)

    @property
    def length(self) -> Array:
        """How many dates it has, past ones included."""
        return self.place[2, ...]

    def entry(self, values: Any) -> Array:
        """Of a value for each of its dates, that for this date, or else for the next. One number serves all dates."""
        if not isinstance(values, tuple | list):
            return values
        if isinstance(self.place, np.ndarray) and len(values) != self.length:
            raise InputError(
                f"{self.name} has {self.length:g} dates, and a list for it has {len(values)} entries: give one for each"
            )
        xp, number = self.xp, self.place[1, ...]
        return total(xp.astype(frozen(xp, number == at), number.dtype) * value for at, value in enumerate(values))


def places_in(product: Product, times: HostArray) -> dict[str, HostArray]:
    """For each schedule a row for each time: 1 if that is one of its dates, the number of its next, and their count."""
    places = {}
    for name, dates in schedules_of(product).items():
        passed, reached = (dates.searchsorted(times + side * SAME_TIME) for side in (-1, 1))
        columns = reached > passed, np.minimum(passed, len(dates) - 1), np.full(len(times), len(dates))
        places[name] = np.column_stack(columns).astype(np.float64)
    return places


def as_seen(product: Product, xp: Namespace, numbers: Mapping[str, Any], places: Mapping[str, Array]) -> Product:
    schedules = {name: ScheduleNow(xp, name, place) for name, place in places.items()}
    return product.model_copy(update={**numbers, **schedules})


def seen_at(product: Product, time: float) -> Product:
    """On the host."""
    return as_seen(product, np, {}, {name: rows[0] for name, rows in places_in(product, np.array([time])).items()})
