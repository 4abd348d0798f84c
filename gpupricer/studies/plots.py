"""Labelled plots with confidence bands. Matplotlib is imported only when one is drawn."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

from gpupricer.book.writing import check_writable, replacing
from gpupricer.errors import InputError
from gpupricer.result import Result

# A file to write, Matplotlib axes to draw on, or None for no plot.
Destination: TypeAlias = Any

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")


def check_destination(plot: Destination) -> None:
    """Called before pricing, so that no work is lost to a plot that cannot be made."""
    if plot is None or hasattr(plot, "fill_between"):
        return
    if not isinstance(plot, str | os.PathLike) or Path(plot).suffix.lower() not in _SUFFIXES:
        raise InputError(f"plot = {str(plot)!r} is not a picture: give a file ending in {', '.join(_SUFFIXES)}")
    if find_spec("matplotlib") is None:
        raise InputError('plot needs Matplotlib: run pip install ".[plot]" in the gpupricer checkout')
    check_writable(Path(plot))


@contextmanager
def _panels(plot: Destination, count: int) -> Iterator[list[Any]]:
    """Axes to draw on. The user's own get just the first panel."""
    if hasattr(plot, "fill_between"):
        yield [plot]
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5 * count, 4.5), layout="constrained")
    yield [figure.add_subplot(1, count, number + 1) for number in range(count)]
    with replacing(Path(plot)) as draft:
        figure.savefig(draft, dpi=120, format=Path(plot).suffix[1:].lower())


def _literal(value: object) -> str:
    """Matplotlib would read dollar signs as mathematics, and hide a label that starts with an underscore."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return (
        "".join(c if c.isprintable() else "?" for c in text)
        .replace("$", r"\$")
        .replace("_", " _", text.startswith("_"))
    )


def _draw(axes: Any, label: str, xs: Sequence[Any], results: Sequence[Result], confidence: float) -> None:
    [line] = axes.plot(
        xs, [result.price for result in results], label=_literal(label), marker="." if len(xs) < 16 else None
    )
    bands = [result.confidence_interval(confidence) or (result.price, result.price) for result in results]
    axes.fill_between(xs, *zip(*bands, strict=True), color=line.get_color(), alpha=0.2, linewidth=0)


def _finish(axes: Any, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def _price_label(results: Sequence[Result], confidence: float) -> str:
    return f"price, with {100 * confidence:g}% bands" if any(result.stderr for result in results) else "price"


def plot_sweep(results: Sequence[Result], fields: list[str], plot: Destination, confidence: float) -> None:
    """The first field goes across. Each trade, at each value of the second field, is a curve."""
    several = len({result.id for result in results}) > 1 or len(fields) == 1
    curves: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        parts = [str(result.id)] * several + [f"{name} = {_literal(result.extra[name])}" for name in fields[1:]]
        curves[", ".join(parts)] += [result] * (result.price is not None)
    with _panels(plot, 1) as [axes]:
        for label, points in curves.items():
            xs = [result.extra[fields[0]] for result in points]
            numeric = all(isinstance(x, float | int) and not isinstance(x, bool) for x in xs)
            if points:
                _draw(axes, label, xs if numeric else [_literal(x) for x in xs], points, confidence)
        _finish(axes, fields[0], _price_label(results, confidence))


def plot_convergence(results: Sequence[Result], plot: Destination, confidence: float) -> None:
    curves: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        if result.price is not None:
            curves[str(result.id)].append(result)
    exact = curves.pop("exact", [])
    with _panels(plot, 2) as [estimates, *errors]:
        for label, points in curves.items():
            paths = [result.paths for result in points]
            _draw(estimates, label, paths, points, confidence)
            for axes in errors:
                axes.plot(paths, [result.stderr for result in points], label=label, marker=".")
        for result in exact:
            estimates.axhline(
                result.price, color="black", linestyle="--", linewidth=1, label=f"exact ({result.method})"
            )
        estimates.set_xscale("log")
        _finish(estimates, "paths", _price_label(results, confidence))
        for axes in errors:
            axes.set(xscale="log", yscale="log" if any(result.stderr for result in results) else "linear")
            _finish(axes, "paths", "standard error")
