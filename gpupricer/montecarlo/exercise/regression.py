"""Each date's least squares, solved where its Gram matrices are, and kept there until training ends."""

from typing import NamedTuple

import numpy as np

from gpupricer.arrays import Array, HostArray, Namespace
from gpupricer.backends import KernelRunner, Provenance, to_host
from gpupricer.fusion import Buffer, JobBatch, Paths
from gpupricer.numerics import batched_lstsq

# Well above the relative rounding error that each dtype of path leaves in a Gram matrix.
_RIDGE = {"float64": 1e-12, "float32": 1e-9}
# The factor of a larger system would not fit in a GPU thread's scratch space, so CuPy's own solver takes it.
_MOST_FUSED_REGRESSORS = 60


class ContinuationFit(NamedTuple):
    """One trade's regression on each date. Row 0, today, is unused."""

    # Shaped (dates, regressors, 1).
    coefficients: HostArray
    # Shaped (dates, 2): the residual sum of squares, and the count of paths regressed. None for given thresholds.
    residuals: HostArray | None = None
    provenances: frozenset[Provenance] = frozenset()
    # Where the policy is `by_ranges`, their ends, shaped (dates, ends, 1).
    ranges: HostArray | None = None

    @property
    def rows(self) -> HostArray:
        """The rule, as the paths that follow it read it."""
        return self.coefficients if self.ranges is None else self.ranges

    @property
    def was_never_offered(self) -> bool:
        return self.residuals is not None and not self.residuals[:, 1].any()


def _fit(xp: Namespace, gram: Array, ridge: Array) -> tuple[Array, Array]:
    """The coefficients, and the residual sum of squares beside the count of paths.

    `gram` is that of the regressors, the target and 1, shaped (..., k + 2, k + 2).
    """
    k = gram.shape[-1] - 2
    among, moments = gram[..., :k, :k], gram[..., :k, k]
    solution = batched_lstsq(xp, among, moments, ridge)
    explained = xp.sum(solution * (moments + ridge * xp.linalg.diagonal(among) * solution), axis=-1)
    return solution, xp.stack([gram[..., k, k] - explained, gram[..., k + 1, k + 1]], axis=-1)


def solve(paths: Paths, ridge: Array, date: Array, normal_equations: Buffer, rule: Buffer, residuals: Buffer) -> None:
    """`_fit` as a kernel, which is given one path for each job."""
    columns = paths.xp.asarray(np.arange(normal_equations.gather(0, 0).shape[0]), dtype=paths.xp.uint64)
    fitted = _fit(paths.xp, normal_equations.gather(0, columns), ridge)
    for buffer, values in zip((rule, residuals), fitted, strict=True):
        buffer.store(date, values[:, None])


class Regressions:
    """The fits of a runner's jobs, while they are on the device."""

    def __init__(self, runner: KernelRunner, dates: int, regressors: int) -> None:
        self._runner, backend, batch = runner, runner.backend, runner.batch
        xp, dtype, self._ridge = backend.xp, getattr(backend.xp, batch.dtype), _RIDGE[batch.dtype]
        self.rule = xp.zeros((batch.jobs, dates, regressors, 1), dtype=dtype, device=backend.device)
        self._residuals = xp.zeros((batch.jobs, dates, 2, 1), dtype=xp.float64, device=backend.device)
        # One launch takes the place of some thirty. On the CPU, LAPACK is as quick as a kernel and needs no compiling.
        is_fused = backend.name == "cupy" and backend.fuse and regressors <= _MOST_FUSED_REGRESSORS
        self._solver = KernelRunner(backend, JobBatch.of([self._ridge] * batch.jobs)) if is_fused else None

    def fit(self, date: int, gram: Array) -> None:
        if self._solver:
            self._solver.run(solve, 1, 1, date=date, normal_equations=gram, rule=self.rule, residuals=self._residuals)
        else:
            xp = self._runner.backend.xp
            solution, self._residuals[:, date, :, 0] = _fit(xp, gram[:, 0, ...], self._ridge)
            self.rule[:, date, :, 0] = xp.astype(solution, self.rule.dtype, copy=False)

    def fits(self) -> list[ContinuationFit]:
        rules, residuals = (to_host(self._runner.backend, array) for array in (self.rule, self._residuals))
        provenances = frozenset(runner.provenance for runner in (self._runner, self._solver) if runner)
        return [ContinuationFit(rule, own[..., 0], provenances) for rule, own in zip(rules, residuals, strict=True)]
