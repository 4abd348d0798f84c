"""Labelled plots with confidence bands. Matplotlib is imported only when one is drawn."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.book.writing.files import check_writable, replacing
from gpupricer.errors import InputError, check_installed
from gpupricer.result import Result
from gpupricer.surface import Surface

# A file to write, Matplotlib axes to draw on, or None for no plot.
Destination: TypeAlias = Any

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
# Matplotlib's ten colours come round again, so each ten lines get a dash and a marker of their own.
_COLOURS = 10
_DASHES = ("-", "--", "-.", ":")
_MARKERS = (".", "s", "^", "D", "v", "x", "*")
_MARKED_POINTS = 15
# The entries in a column of a legend beside the axes: what fits the figure's height.
_LEGEND_ROWS = 20
_LEGEND_ENTRIES = 5 * _LEGEND_ROWS
_LONGEST_LABEL = 40
# A plot of cash flows has a panel for each trade.
_MOST_PANELS, _PANELS_ACROSS = 12, 3


def check_destination(plot: Destination) -> None:
    """Called before pricing, so that no work is lost to a plot that cannot be made."""
    if plot is None or hasattr(plot, "fill_between"):
        return
    if not isinstance(plot, str | os.PathLike) or Path(plot).suffix.lower() not in _SUFFIXES:
        raise InputError(f"plot = {str(plot)!r} is not a picture: give a file ending in {', '.join(_SUFFIXES)}")
    check_installed("Matplotlib", "plot", "plot")
    check_writable(Path(plot))


@contextmanager
def panels(plot: Destination, count: int, across: int | None = None) -> Iterator[list[Any]]:
    """Axes to draw on, in one row or in rows of `across` smaller ones. The user's own get just the first panel."""
    if hasattr(plot, "fill_between"):
        yield [plot]
        return
    from matplotlib.figure import Figure

    down = -(-count // (across or count))
    figure = Figure(figsize=(4 * across, 3 * down) if across else (6.5 * count, 4.5), layout="constrained")
    yield [figure.add_subplot(down, across or count, number + 1) for number in range(count)]
    # A legend beside the axes widens the figure, and does not squeeze them.
    legends = [axes.get_legend() for axes in figure.axes if len(axes.lines) > _COLOURS]
    beside = sum(legend.get_window_extent().width for legend in legends if legend) / figure.dpi
    figure.set_figwidth(figure.get_figwidth() + beside)
    with replacing(Path(plot)) as draft:
        figure.savefig(draft, dpi=120, format=Path(plot).suffix[1:].lower())


def literal(value: object) -> str:
    """Matplotlib would read dollar signs as mathematics, and hide a label that starts with an underscore."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}...{text[-_LONGEST_LABEL // 2 :]}"
    return (
        "".join(c if c.isprintable() else "?" for c in text)
        .replace("$", r"\$")
        .replace("_", " _", text.startswith("_"))
    )


def _draw(axes: Any, label: str, xs: Sequence[Any], results: Sequence[Result], confidence: float) -> None:
    lap = len(axes.lines) // _COLOURS
    [line] = axes.plot(
        xs,
        [result.price for result in results],
        label=label,
        linestyle=_DASHES[lap % len(_DASHES)],
        marker=_MARKERS[lap % len(_MARKERS)] if lap or len(xs) <= _MARKED_POINTS else None,
        markersize=4 if lap else None,
        markevery=-(-len(xs) // _MARKED_POINTS),
    )
    bands = [result.confidence_interval(confidence) or (result.price, result.price) for result in results]
    axes.fill_between(xs, *zip(*bands, strict=True), color=line.get_color(), alpha=0.2, linewidth=0)


def _finish(axes: Any, title: str, across: str, up: str) -> None:
    """A title that the user's own axes came with is kept."""
    axes.set(xlabel=across, ylabel=up)
    if not axes.get_title():
        axes.set_title(title)
    axes.grid(alpha=0.3)
    lines, _ = axes.get_legend_handles_labels()
    if len(lines) > _COLOURS:
        listed = lines[:_LEGEND_ENTRIES]
        axes.legend(
            handles=listed,
            title=f"the first {len(listed)} of {len(lines):,}" if len(listed) < len(lines) else None,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=-(-len(listed) // _LEGEND_ROWS),
            handlelength=3.5,
        )
    elif lines:
        axes.legend(fontsize="small")


def _price_label(results: Sequence[Result], confidence: float) -> str:
    return f"price, with {100 * confidence:g}% bands" if any(result.stderr for result in results) else "price"


def plot_sweep(results: Sequence[Result], fields: list[str], plot: Destination, confidence: float) -> None:
    """The first field goes across. Each trade, at each value of the second field, is a curve."""
    several = len({result.id for result in results}) > 1 or len(fields) == 1
    curves: dict[tuple[str, ...], list[Result]] = defaultdict(list)
    for result in results:
        key = (str(result.id), *(str(result.extra[name]) for name in fields[1:]))
        curves[key] += [] if result.price is None else [result]
    with panels(plot, 1) as [axes]:
        for points in filter(None, curves.values()):
            settings = [f"{name} = {literal(points[0].extra[name])}" for name in fields[1:]]
            label = ", ".join([literal(points[0].id)] * several + settings)
            xs = [result.extra[fields[0]] for result in points]
            numeric = all(isinstance(x, float | int) and not isinstance(x, bool) for x in xs)
            _draw(axes, label, xs if numeric else [literal(x) for x in xs], points, confidence)
        _finish(
            axes,
            ", by ".join([f"Price against {fields[0]}", *fields[1:]]),
            fields[0],
            _price_label(results, confidence),
        )


def plot_convergence(results: Sequence[Result], plot: Destination, confidence: float) -> None:
    curves: dict[str, list[Result]] = defaultdict(list)
    for result in results:
        if result.price is not None:
            curves[str(result.id)].append(result)
    exact = curves.pop("exact", [])
    with panels(plot, 2) as [estimates, *errors]:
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
        _finish(estimates, "Price as the paths double", "paths", _price_label(results, confidence))
        for axes in errors:
            axes.set(xscale="log", yscale="log" if any(result.stderr for result in results) else "linear")
            _finish(axes, "Standard error as the paths double", "paths", "standard error")


def plot_smiles(
    quotes: Surface, moves: HostArray, noticed: float, local_vol: Callable[..., HostArray], plot: Destination
) -> None:
    """Each expiry's quotes as dots and its fit as a line, with a ring round a quote that moved by over `noticed`."""
    from matplotlib import colormaps

    strikes, vols = np.array(quotes.strikes), 100 * np.array(quotes.vols, float)
    with panels(plot, 2) as (smiles, *others):
        for time, row, moved, share in zip(quotes.times, vols, moves, np.linspace(0, 0.9, len(vols)), strict=True):
            colour, own = colormaps["viridis"](share), ~np.isnan(row)
            smiles.plot(strikes[own], (row + 100 * moved)[own], color=colour, label=f"{time:.3g}")
            smiles.scatter(strikes, row, s=8, color=colour)
            for axes in others * bool(own.any()):
                spots = np.linspace(strikes[own][0], strikes[own][-1], 200)
                axes.plot(spots, 100 * local_vol(time, spots), color=colour)
        rows, columns = np.nonzero(abs(moves) > noticed)
        smiles.scatter(strikes[columns], vols[rows, columns], s=90, facecolors="none", edgecolors="red")
        _finish(smiles, "Quotes and their fit, by years to expiry", "strike", "implied vol, %")
        for axes in others:
            _finish(axes, "Local vol up to each expiry", "spot", "local vol, %")


def check_flows_plot(plot: Destination, has_cash_flows: bool, trades: int = 1) -> None:
    if not has_cash_flows:
        raise InputError("plot draws the cash flows: ask for them too, with --cash-flows (cash_flows=)")
    if trades > _MOST_PANELS:
        raise InputError(f"plot has a panel for each trade, and there are {trades:,}: give at most {_MOST_PANELS}")
    check_destination(plot)


def plot_cash_flows(results: Sequence[Result], plot: Destination) -> None:
    """Bars for the expected amounts, and a line for the chance that the trade has ended."""
    if not (drawn := [result for result in results if result.cash_flows]):
        raise InputError("plot has nothing to draw, since no trade has a payment to come")
    with panels(plot, len(drawn), min(len(drawn), _PANELS_ACROSS) if drawn[1:] else None) as each:
        for axes, result in zip(each, drawn, strict=False):
            rows = result.cash_flows or []
            times, amounts, ends = np.array([[row["time"], row["amount"], row["end_probability"]] for row in rows]).T
            axes.bar(times, amounts, 0.6 * np.diff(times).min(initial=max(times[-1], 0.1) / 8), label="expected amount")
            axes.axvline(result.expected_life, color="grey", linestyle=":", label="expected life")
            axes.set(xlabel="years to payment", ylabel="expected amount", title=literal(result.id or ""))
            axes.set_xlim(left=0)
            chance = axes.twinx()
            chance.step([0, *times], [0, *ends.cumsum()], "C1", where="post", label="chance of having ended")
            chance.set(ylim=(0, 1.02), ylabel="chance of having ended")
            handles = [handle for own in (axes, chance) for handle in own.get_legend_handles_labels()[0]]
            chance.legend(handles=handles, loc="upper center", fontsize="small")
