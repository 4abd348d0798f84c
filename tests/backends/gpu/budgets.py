"""Books, with the most launches and waits that each may take on a GPU."""

PUT = {"type": "put", "strike": 40, "maturity": 1, "spot": 36, "vol": 0.2, "rate": 0.06}
AMERICAN = PUT | {"exercise": "american"}
ASIAN = PUT | {"product": "asian", "fixings": 60}
FIFTY_DATES = PUT | {"exercise": "bermudan", "exercise_times": 50, "method": "mc"}
SURFACE = {"times": [0.5, 1], "strikes": [30, 36, 42], "vols": [[0.3, 0.25, 0.22], [0.28, 0.24, 0.22]]}
NOTE = {"product": "autocallable", "maturity": 1, "initial": 36, "call_times": 4, "coupon": 0.02, "protection": 0.6}
SMILES = {"model": "local_vol", "spot": [36] * 3, "vol": SURFACE, "rate": 0.06, "correlation": 0.3}


def desk(copies):
    """Five kinds of simulated trade, each on its own underlying in each copy."""
    heston = {"model": "heston", "vol": None, "v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5, "rho": -0.5}
    kinds = [
        ASIAN | {"fixings": 3},
        ASIAN | {"fixings": 4, "maturity": 2},
        PUT | {"product": "digital", "method": "mc"},
        PUT | {"product": "basket", "spot": [36, 37], "correlation": 0.3},
        ASIAN | heston | {"fixings": 2, "steps": 4},
    ]
    names = [[f"U{copy}"] * 3 + [f"U{copy}|V", f"H{copy}"] for copy in range(copies)]
    each = (zip(kinds, own, strict=True) for own in names)
    return [kind | {"underlying": name, "paths": 4096} for pairs in each for kind, name in pairs]


BUDGETS = {
    "best-of": ([PUT | {"product": "best_of", "spot": [36] * 3, "correlation": 0.3}], 4, 2),
    "Asian by Sobol": ([ASIAN | {"sampler": "sobol"}], 4, 2),
    "Bermudan, 50 dates": ([FIFTY_DATES | {"training_paths": 200_000}], 2 * 50 + 10, 4),
    "200 Asians": ([ASIAN | {"strike": 30 + n / 10, "paths": 2**16} for n in range(200)], 20, 8),
    "10,000 Americans": ([AMERICAN | {"strike": 30 + n / 500} for n in range(10_000)], 8, 2),
    "autocallable on surfaces": ([NOTE | SMILES | {"steps": 52}], 8, 4),
    "one American": ([AMERICAN], 0, 0),
    "American by the tree": ([AMERICAN | {"method": "tree"}], 0, 0),
    "barrier formula": ([PUT | {"product": "barrier", "barrier": 30, "barrier_type": "down_out"}], 0, 0),
    "500 vanillas by formula": ([PUT] * 500, 0, 0),
    "expired": ([PUT | {"maturity": 0}], 0, 0),
}
