"""Values by time: a term structure or a schedule of cash dividends."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import HostArray
from gpupricer.field_types import Form, to_numbers, to_times
from gpupricer.spec import Spec


class Curve(Spec):
    """Zero rates, implied vols or cash amounts at rising times, in years from now.

    Rate x time and total variance are linear between pillars, from 0 at time 0. Past the last pillar
    the last value holds.
    """

    times: Annotated[Sequence[float], PlainValidator(to_times), Form.TIME] = Field(description="rising times in years")
    values: Annotated[Sequence[float], PlainValidator(to_numbers)] = Field(description="a number per time")

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        super().__init__(times=times, values=values)

    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError(f"{len(self.times)} times have {len(self.values)} values: give one value per time")
        if self.times and self.times[0] == 0:
            raise ValueError("times starts at 0: start after today")
        return self


def accumulated(term: float | Curve, times: ArrayLike, power: int = 1) -> HostArray:
    """Rate x time at each time or, with `power=2`, total variance. The first slope extends before 0."""
    at = np.asarray(times, dtype=np.float64)
    if not isinstance(term, Curve):
        return np.asarray(term**power * at)
    pillars, values = np.asarray(term.times), np.asarray(term.values) ** power
    inside = np.interp(at, pillars, values * pillars)
    return np.asarray(np.where(at < pillars[0], values[0] * at, np.where(at > pillars[-1], values[-1] * at, inside)))


def accumulated_each(terms: Sequence[float | Curve], times: ArrayLike, power: int = 1) -> HostArray:
    """Shaped (times, terms)."""
    if any(issubclass(kind, Curve) for kind in set(map(type, terms))):
        return np.array([accumulated(term, times, power) for term in terms]).T
    return np.asarray(np.asarray(times, dtype=np.float64)[..., None] * np.array(terms) ** power)


def accrued(term: float | Curve, start: float, end: float, power: int = 1) -> float:
    """What accumulates between two times, without NumPy where the term is flat."""
    if not isinstance(term, Curve):
        return (term * term if power == 2 else term) * (end - start)
    return float(np.diff(accumulated(term, [start, end], power))[0])


def shifted(term: float | Curve, size: float) -> float | Curve:
    """A parallel shift."""
    return Curve(term.times, np.add(term.values, size)) if isinstance(term, Curve) else term + size
