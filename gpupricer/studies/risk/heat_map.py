"""Pictures of a ladder, and of vegas by expiry."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpupricer.arrays import HostArray
from gpupricer.book.shocks import Target
from gpupricer.errors import InputError
from gpupricer.studies.plots import Destination, literal, panels
from gpupricer.studies.risk.report import RiskReport, vegas_of

# Past these, the cells have no room for their figures, and an axis none for all its shocks.
_MOST_FIGURES, _MOST_TICKS = 130, 13
_POINT = 0.01


def shock_text(field: str, size: float) -> str:
    return "0" if not size else f"{size:+g} days" if field == "time" else f"{100 * size:+.6g}%"


def plot_report(report: RiskReport, ladder: Mapping[Target, Sequence[float]], plot: Destination) -> None:
    """Any ladder, whose first field goes across, and any vegas by expiry. A cell that has no value is left blank."""
    vegas = vegas_of(report)
    if not (ladder or vegas):
        raise InputError("plot has nothing to draw, since no trade is on a surface: give shocks for a ladder")
    left_out = f"Without {len(report.failed):,} failed trades: " if report.failed else ""
    with panels(plot, bool(ladder) + bool(vegas)) as every:
        if ladder:
            across, *up = ladder.values()
            shape = len(across), len(up[0]) if up else 1
            changes = np.array([each.change for each in report.scenarios[: shape[0] * shape[1]]], float).reshape(shape)
            labels = {f"shock to {at}": [shock_text(at.field, size) for size in sizes] for at, sizes in ladder.items()}
            _draw(every[0], changes.T, labels, f"{left_out}change in the book's value", "failed")
        for axes in every[bool(ladder) :]:
            expiries = sorted(set().union(*vegas.values()))
            cells = np.array([[own.get(expiry, [None])[0] for expiry in expiries] for own in vegas.values()], float)
            labels = {"expiry": [f"{expiry:.3g}" for expiry in expiries], "underlying": list(vegas)}
            _draw(axes, _POINT * cells, labels, f"{left_out}vega to a point of vol", "")


def _draw(axes: Any, cells: HostArray, labels: Mapping[str, Sequence[str]], title: str, gap: str) -> None:
    limit = np.nanmax(abs(cells), initial=0.0) or 1.0
    image = axes.imshow(cells, cmap="RdBu", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
    axes.figure.colorbar(image, ax=axes)
    axes.set_yticks([])
    for axis, (name, ticks) in zip((axes.xaxis, axes.yaxis), labels.items(), strict=False):
        places = range(0, len(ticks), -(-len(ticks) // _MOST_TICKS))
        axis.set_ticks(places, [literal(ticks[place]) for place in places], fontsize="small")
        axis.set_label_text(literal(name))
    for (row, column), cell in np.ndenumerate(cells) if cells.size <= _MOST_FIGURES else ():
        text = gap if np.isnan(cell) else f"{cell:,.0f}" if limit >= 100 else f"{cell:.3g}"
        colour = "white" if abs(cell) > 0.6 * limit else "black"
        axes.text(column, row, text, ha="center", va="center", fontsize="x-small", color=colour)
    axes.set_title(axes.get_title() or title.capitalize())
