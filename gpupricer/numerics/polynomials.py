"""Polynomial interpolation, and bases that do not explode with the number of variables."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

from gpupricer.arrays import Array

_MOST_TERMS = 36


def powers(x: Array, degree: int) -> list[Array]:
    """x, x^2, ..., x^degree."""
    terms = [x][:degree]
    while len(terms) < degree:
        terms.append(terms[-1] * x)
    return terms


def monomials(variables: Sequence[Array], degree: int) -> list[Array]:
    """All products of the variables up to a degree, starting with 1.

    Where those would be too many, cross terms stop at a lower degree and only pure powers go on.
    """
    crossed = degree
    while crossed > 1 and math.comb(len(variables) + crossed, crossed) > _MOST_TERMS:
        crossed -= 1
    terms: dict[tuple[int, ...], Array] = {(): 1.0}
    for order in range(1, degree + 1):
        pure = [(which,) * order for which in range(len(variables))]
        for factors in combinations_with_replacement(range(len(variables)), order) if order <= crossed else pure:
            terms[factors] = terms[factors[:-1]] * variables[factors[-1]]
    return list(terms.values())


def interpolated(levels: Sequence[Array], values: Sequence[Array], at: Array) -> tuple[Array, Array, Array]:
    """The value, slope and curvature of the polynomial through some points, by Newton's divided differences."""
    leading, table = [values[0]], list(values)
    for order in range(1, len(levels)):
        table = [(table[k + 1] - table[k]) / (levels[k + order] - levels[k]) for k in range(len(table) - 1)]
        leading.append(table[0])
    value, slope, curvature = leading[-1], 0.0, 0.0
    for level, coefficient in zip(levels[-2::-1], leading[-2::-1], strict=True):
        gap = at - level
        value, slope, curvature = value * gap + coefficient, slope * gap + value, curvature * gap + 2 * slope
    return value, slope, curvature
