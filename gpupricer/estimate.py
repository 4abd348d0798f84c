"""A number with its error, kept in such a way that any sum or difference of them has a true error bar too."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gpupricer.arrays import HostArray

# With more degrees of freedom than this, Student's distribution is the normal.
_AS_IF_EXACT = 10_000


def deviations_of(means: HostArray) -> HostArray:
    """Of independent groups' means, along the first axis. The root of their sum of squares is the standard error."""
    return np.asarray((means - means.mean(axis=0)) / math.sqrt(len(means) * (len(means) - 1)))


def mostly_noise(names: Iterable[str]) -> str:
    """The warning for figures that are smaller than their standard errors."""
    return f"the error bar is wider than the figure, whose sign is then not known, for {', '.join(names)}: raise paths"


@dataclass(frozen=True, slots=True)
class Estimate:
    value: float = 0.0
    # For each independent set of paths, its groups' deviations. Estimates on the same paths add theirs group by group.
    deviations: Mapping[Hashable, HostArray] = field(default_factory=dict)
    # The error that no groups show, such as a bias of unknown sign. Those of a sum's terms are taken to add up.
    other_error: float = 0.0

    @classmethod
    def sampled(
        cls, value: float, deviations: HostArray, paths: Hashable = "pricing", other_error: float = 0.0
    ) -> "Estimate":
        """`paths` names the set. Paths that are cut into other groups count as another set."""
        return cls(value, {(paths, len(deviations)): deviations}, other_error)

    @classmethod
    def of_groups(cls, means: HostArray, paths: Hashable = "pricing") -> "Estimate":
        return cls.sampled(float(means.mean()), deviations_of(means), paths)

    @classmethod
    def total(cls, terms: Iterable[tuple[float, "Estimate"]]) -> "Estimate":
        """The sum of weight x estimate. It is rounded once, so terms that offset each other leave exactly 0."""
        values, deviations, other_error = [], dict[Hashable, HostArray](), 0.0
        for weight, term in terms:
            values.append(weight * term.value)
            other_error += abs(weight) * term.other_error
            for paths, own in term.deviations.items():
                deviations[paths] = deviations.get(paths, 0.0) + weight * own
        return cls(math.fsum(values) + 0.0, deviations, other_error)

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate.total([(1.0, self), (1.0, other)])

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate.total([(1.0, self), (-1.0, other)])

    def __rmul__(self, weight: float) -> "Estimate":
        return Estimate.total([(weight, self)])

    @property
    def stderr(self) -> float:
        return math.hypot(*(math.sqrt(each @ each) for each in self.deviations.values()), self.other_error)

    @property
    def degrees_of_freedom(self) -> int | None:
        """Of `stderr`, by Welch and Satterthwaite's rule. A lone deviation is taken to be known exactly."""
        shares = ((each @ each / self.stderr**2, len(each)) for each in self.deviations.values() if each.any())
        inverse = sum(share**2 / (groups - 1) for share, groups in shares if groups > 1)
        return round(1 / inverse) if inverse > 1 / _AS_IF_EXACT else None

    def widened(self, error: float) -> "Estimate":
        """With a further error that is independent of those it has."""
        return replace(self, other_error=math.hypot(self.other_error, error))
