"""What the peers are timed on. No side uses variance reduction."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Workload:
    """Equal assets with one correlation. `kind` is best_of, asian, barrier, put, max_call or heston."""

    name: str
    kind: str
    paths: int
    dates: int = 1
    assets: int = 1
    spot: float = 100.0
    strike: float = 100.0
    vol: float = 0.2
    rate: float = 0.05
    dividend: float = 0.0
    correlation: float = 0.0
    maturity: float = 1.0
    dtype: str = "float64"
    # More than one makes a book, whose strikes rise from `strike` by a hundredth each.
    trades: int = 1

    @property
    def is_early(self) -> bool:
        """These train on `paths` paths and price on as many more."""
        return self.kind in ("put", "max_call")

    @property
    def strikes(self) -> list[float]:
        return [self.strike + 0.01 * number for number in range(self.trades)]


# A down-and-out call's barrier, and Heston's v0, kappa, theta, xi and rho.
BARRIER = 80.0
HESTON = (0.04, 1.5, 0.06, 0.7, -0.7)

BEST_OF = Workload("best-of, 3 assets", "best_of", 2**22, assets=3, vol=0.3, rate=0.02, correlation=0.3, maturity=1.5)
ASIAN = Workload("Asian, 60 fixings", "asian", 2**19, dates=60, rate=0.1)
WORKLOADS = [
    BEST_OF,
    replace(BEST_OF, name="best-of, 10 assets", assets=10, paths=2**21),
    replace(BEST_OF, name="best-of, 100 assets", assets=100, paths=2**18),
    ASIAN,
    replace(ASIAN, name="Asian, float32", dtype="float32"),
    Workload("barrier, 252 dates", "barrier", 2**18, dates=252),
    Workload("barrier, float32", "barrier", 2**18, dates=252, dtype="float32"),
    Workload("Bermudan put, 50 dates", "put", 100_000, dates=50, spot=36.0, strike=40.0, rate=0.06),
    Workload("max-call, 5 assets", "max_call", 200_000, dates=9, assets=5, dividend=0.1, maturity=3.0),
    Workload("Heston European, 32 steps", "heston", 2**18, dates=32),
    replace(ASIAN, name="book of 1,000 Asians", dates=12, paths=2**14, strike=95.0, trades=1000),
]
