"""What a user can write in place of a function that the tracer lacks."""

from gpupricer.fusion.graph import UntraceableError

_INSTEAD = {
    "tanh": "write 1 - 2 / (xp.exp(2 * x) + 1)",
    "sinh": "write (xp.exp(x) - xp.exp(-x)) / 2",
    "cosh": "write (xp.exp(x) + xp.exp(-x)) / 2",
    "expm1": "write xp.exp(x) - 1",
    "log1p": "write xp.log(1 + x)",
    "log2": "write xp.log(x) / math.log(2)",
    "log10": "write xp.log(x) / math.log(10)",
    "isnan": "write x != x",
    "isfinite": "write xp.abs(x) < xp.inf",
    "isclose": "write xp.abs(a - b) < tolerance",
    "heaviside": "write xp.where(x > 0, 1.0, 0.0)",
    "median": "take the middle row of xp.sort(x, axis=0)",
    "average": "write weights @ x, or xp.mean(x, axis=0)",
    "count_nonzero": "write xp.sum(x != 0, axis=0)",
    "size": "use x.shape",
    **dict.fromkeys(("fmax", "fmin"), "use xp.maximum or xp.minimum"),
    **dict.fromkeys(("std", "var"), "build it from xp.mean(x, axis=0)"),
    **dict.fromkeys(("argmax", "argmin", "argsort"), "use xp.sort(x, axis=0), or compare rows and use xp.where"),
    **dict.fromkeys(("cumsum", "cumprod", "cumulative_sum"), "loop over the rows, and join them with xp.stack"),
    **dict.fromkeys(("select", "piecewise", "interp", "searchsorted"), "nest calls of xp.where"),
    **dict.fromkeys(("T", "transpose", "squeeze", "ravel", "flatten"), "keep the paths last, and take a row with x[0]"),
}
GENERAL = "build it from arithmetic, xp.exp, xp.log, xp.where and the others listed in docs/own-products.md"


def unknown_function(owner: str, name: str) -> UntraceableError:
    """`owner` is what the user wrote before the dot."""
    return UntraceableError(f"it uses {owner}.{name}: {_INSTEAD.get(name, GENERAL)}")
