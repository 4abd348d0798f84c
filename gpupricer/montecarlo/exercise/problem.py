"""One trade's optimal stopping problem, as training, the dual bound and the report all see it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpupricer.arrays import Array, Namespace
from gpupricer.errors import InputError
from gpupricer.fusion import Table, UserCode
from gpupricer.fusion.fingerprint import fingerprint, unknown
from gpupricer.methods.base import Trade
from gpupricer.methods.law import Law
from gpupricer.montecarlo.exercise.policy import ExercisePolicy, own_regressors
from gpupricer.montecarlo.user_code.calling import call_user
from gpupricer.montecarlo.walk import PathGenerator, host_walker
from gpupricer.settings import Basis
from gpupricer.spec import is_list

# A stake this small, relative to the payoff, is only the rounding error of each dtype.
_ROUNDING = {"float64": 1e-10, "float32": 2e-6}
# Default training paths. A premium over the European has little noise, and a rule fitted on more gains under 0.001.
# Other targets take more paths, but no more paths x assets than the last figure, and all take at least the fewest.
_ANCHORED_PATHS, _OTHER_PATHS, _MOST_PATHS_TIMES_ASSETS, _FEWEST_PATHS = 2**16, 2**18, 2**22, 2**12
# A GPU's shared memory holds this many features for each thread of a warp, with room to spare.
_MOST_REGRESSORS = 150


class StoppingJob(NamedTuple):
    """The job of the kernels that fit or judge a rule: the base market alone, on independent paths."""

    generator: PathGenerator
    policy: ExercisePolicy

    @property
    def is_anchored(self) -> bool:
        return self.policy.is_anchored(self.generator.scenarios[0].claim)


class StoppingProblem:
    def __init__(self, trade: Trade, law: Law, generator: PathGenerator, later_nodes: NDArray[np.intp]) -> None:
        self.product, self.settings, self.law = trade.product, trade.method, law
        # Date 0 is today, and date `dates` is maturity.
        self.nodes, self.dates = np.concatenate([[0], later_nodes]), len(later_nodes)
        self.draws = (len(law.times) - 1) * generator.factors
        settings, is_known = self.settings, self.settings.thresholds is not None
        basis = _constant_basis if is_known else settings.basis
        policy = ExercisePolicy(
            nodes=Table(self.nodes),
            dates=np.uint64(self.dates),
            regress_on="cash_flow" if is_known else settings.regress_on,
            in_the_money_only=settings.in_the_money_only,
            degree=settings.degree,
            basis=_checked_basis(basis, law) if basis else None,
            rounding=_ROUNDING[settings.dtype],
        )
        self.job = StoppingJob(generator.plain(), policy)

    @property
    def training_paths(self) -> int:
        most = min(_OTHER_PATHS, _MOST_PATHS_TIMES_ASSETS // self.law.assets)
        wanted = min(_ANCHORED_PATHS if self.job.is_anchored else most, max(self.settings.paths, _FEWEST_PATHS))
        return int(self.settings.training_paths or wanted)

    @cached_property
    def state_width(self) -> int:
        """The numbers from which a path can be taken up again."""
        walker = host_walker(self.job.generator)
        return len(walker.pack(walker.start()))


def _constant_basis(xp: Namespace, spots: Array) -> list[Array]:
    return [1.0]


def _checked_basis(basis: Basis, law: Law) -> UserCode:
    paths = law.assets + 2
    spots = np.repeat(law.forward[0][:, None], paths, axis=1)
    terms = call_user(basis, np, spots, spots)
    if (
        not is_list(terms)
        or not 0 < len(terms) <= _MOST_REGRESSORS
        or any(np.shape(term) not in ((), (paths,), (1, paths)) for term in terms)
    ):
        raise InputError(
            f"basis must return a list of 1 to {_MOST_REGRESSORS} regressors, each a number or an array shaped (paths,)"
        )
    return UserCode(basis, fingerprint(lambda xp: own_regressors(basis, xp, unknown(xp, (law.assets, 1)))) or object())
