"""Compares whole sets of figures, so that a failure lists every one that is wrong."""

import math

from tests.conformance.bumps import places

# The suite compares about 10,000 figures, with error bars from 64 groups. Chance exceeds this once in 300,000.
SIGMAS = 5.0
EVERYTHING = {"greeks": True, "sensitivities": True, "cross_gammas": True}


def figures_of(result):
    """Each one's value and standard error, by its table, its name and its place."""
    found = {}
    for table in EVERYTHING:
        values, errors = getattr(result, table) or {}, getattr(result, f"{table}_stderr")
        if isinstance(values, list):
            values, errors = {"": values}, {"": errors}
        for name, value in values.items():
            stderrs = places(errors[name])
            found |= {(table, name, place): (number, stderrs[place]) for place, number in places(value).items()}
    return found


def assert_agree(found, truth, share):
    """`share` is the truth's own bias, as a share of the largest figure of the same name."""
    wrong = []
    for key, (value, stderr) in truth.items():
        largest = max(abs(other) for name, (other, _) in truth.items() if name[:2] == key[:2])
        allowed = SIGMAS * math.hypot(stderr, found[key][1]) + share * largest + 1e-9
        if not abs(found[key][0] - value) <= allowed:
            wrong.append(f"{key}: {found[key][0]:.5g} +- {found[key][1]:.2g} is not {value:.5g} +- {stderr:.2g}")
    assert truth
    assert not wrong, "\n".join(wrong)
