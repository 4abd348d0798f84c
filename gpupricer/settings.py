"""The settings of each pricing method, as a user gives them. What prices with them is in methods/."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, PlainValidator, model_validator

from gpupricer.arrays import Array, Namespace
from gpupricer.field_types import MAX_DATES, Count, Flag, Form, OptionalCount, OptionalNumber, to_numbers
from gpupricer.spec import Spec, name_of

Basis: TypeAlias = Callable[[Namespace, Array], Sequence[Array]]

MAX_PATHS = 10**13
# Sobol's error bar comes from this many independent scrambles, each of at most 2^32 points.
SCRAMBLES = 16
_MOST_SOBOL_PATHS = SCRAMBLES * 2**32
REGRESSION_SETTINGS = ("training_paths", "degree", "basis", "regress_on", "in_the_money_only")

# Settings that several methods have.
Steps = Annotated[OptionalCount, Field(ge=1, le=MAX_DATES, description="the number of equal time steps")]
Seed = Annotated[Count, Field(ge=0, lt=2**64, description="the random seed, a whole number from 0")]
Points = Annotated[OptionalCount, Field(ge=2, le=20_000, description="the number of points in each grid")]


class Method(Spec):
    """The settings of a pricing method."""


def first_given(settings: Method, names: Sequence[str]) -> str | None:
    """The first of these settings that is not at its default."""
    fields = type(settings).model_fields
    return next((name for name in names if getattr(settings, name) != fields[name].default), None)


class Analytic(Method):
    """A formula: for Europeans, digitals, continuous barriers, geometric Asians, best-of and worst-of on two
    assets, and Bermudans with up to three dates. Under Heston or with jumps, for Europeans and digitals."""

    _name = "analytic"


class PDE(Method):
    """Finite differences for one asset: vanillas, digitals and barriers, and Asians with a continuous average.

    With `steps` or `points`, that grid and one twice as fine are extrapolated. Without, a grid is refined until it
    settles, and a plain American takes an integral equation instead. `result.details.error` estimates the error.
    """

    _name = "pde"

    steps: Steps = None
    points: Points = None


class Tree(Method):
    """A binomial tree. With `steps` it is the plain tree of that size; without, it is smoothed and extrapolated.

    `result.details.value_along(times, spots)` gives the option's value along a path of spots.
    """

    _name = "tree"

    steps: Steps = None
    lattice: Literal["crr", "centred"] | None = Field(
        default=None,
        description="crr (Cox-Ross-Rubinstein, the default with steps) or centred (on the drift, for any vol)",
    )


class Quantization(Method):
    """A grid on each date, with transitions between their Voronoi cells.

    For one asset and optimal grids the transitions are integrated; otherwise they are counted on simulated
    paths. `result.details` holds the value function on each grid.
    """

    _name = "quantization"

    points: Points = None
    grid: Literal["optimal", "random"] = Field(
        default="optimal", description="optimal (least distortion) or random (drawn from the paths, and biased high)"
    )
    paths: OptionalCount = Field(default=None, ge=4, le=2**24, description="the paths on which transitions are counted")
    seed: Seed = 0
    steps: Steps = None


def _to_thresholds(value: Any) -> tuple[float, ...] | None:
    return None if value is None else to_numbers(value)


class MonteCarlo(Method):
    """Simulation. The same seed gives the same paths on every backend, in both dtypes."""

    _name = "mc"

    paths: Count = Field(
        default=2**20,
        ge=4,
        le=MAX_PATHS,
        description="the number of paths (antithetic twins count as two); with target_error, the most to use",
    )
    seed: Seed = 0
    antithetic: Flag = Field(default=True, description="true to pair each path with its mirror image, or false")
    control_variate: Flag = Field(default=True, description="true to use control variates, or false")
    sampler: Literal["pseudo", "sobol"] = Field(default="pseudo", description="pseudo or sobol")
    target_error: OptionalNumber = Field(
        default=None, gt=0, description="a positive error to reach: the standard error and the bias together"
    )
    dtype: Literal["float64", "float32"] = Field(default="float64", description="float64 or float32")
    scheme: Literal["bridge", "trapezoid", "riemann"] | None = Field(
        default=None, description="how a continuous average is summed: bridge (the default), trapezoid or riemann"
    )
    steps: Steps = None
    training_paths: OptionalCount = Field(
        default=None, ge=4, le=2**26, description="the number of paths that the exercise rule is fitted to"
    )
    degree: OptionalCount = Field(default=None, ge=0, le=12, description="the degree of the regression polynomials")
    basis: Basis | None = Field(default=None, description="a function of (xp, spots) that returns the regressors")
    regress_on: Literal["premium", "cash_flow", "value"] = Field(
        default="premium", description="what the regression predicts: premium, cash_flow or value"
    )
    in_the_money_only: Flag = Field(
        default=True, description="true to regress only on paths where exercise could pay, or false"
    )
    upper_bound: Flag = Field(default=False, description="true to add the dual upper bound, or false")
    outer_paths: OptionalCount = Field(
        default=None, ge=2, le=2**21, description="the number of paths that the upper bound is averaged over"
    )
    inner_paths: OptionalCount = Field(
        default=None, ge=2, le=2**17, description="the number of paths nested in each date of the upper bound"
    )
    thresholds: Annotated[Sequence[float] | None, PlainValidator(_to_thresholds), Form.NUMBERS] = Field(
        default=None, description="a Bermudan's exercise level on each date between today and maturity"
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.basis and self.degree is not None:
            raise ValueError("degree does not apply to a basis of your own: remove one of the two")
        if self.thresholds is not None and (name := first_given(self, REGRESSION_SETTINGS)):
            raise ValueError(f"{name} does not apply, since thresholds replace the regression: remove one of the two")
        if not self.upper_bound and (name := first_given(self, ("outer_paths", "inner_paths"))):
            raise ValueError(f"{name} applies only to the upper bound: set upper_bound to true, or remove it")
        if self.sampler == "sobol" and self.paths > _MOST_SOBOL_PATHS:
            raise ValueError(f"paths = {self.paths:,} is more than sobol has: give at most {_MOST_SOBOL_PATHS:,}")
        return self


# From quickest to slowest, which is the order in which a book's trades are priced.
METHODS: dict[str, type[Method]] = {name_of(kind): kind for kind in (Analytic, PDE, Tree, Quantization, MonteCarlo)}
