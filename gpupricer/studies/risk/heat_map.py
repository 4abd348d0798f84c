"""A picture of a ladder."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpupricer.book.shocks import Target
from gpupricer.studies.plots import Destination, literal, panels
from gpupricer.studies.risk.report import RiskReport

# Past these, the cells have no room for their figures, and an axis none for all its shocks.
_MOST_FIGURES, _MOST_TICKS = 130, 13


def percent(size: float) -> str:
    return f"{100 * size:+.6g}%" if size else "0"


def plot_ladder(report: RiskReport, ladder: Mapping[Target, Sequence[float]], plot: Destination) -> None:
    """The first field goes across. A scenario that has no value is left blank."""
    across, *up = ladder.values()
    shape = len(across), len(up[0]) if up else 1
    changes = np.array([each.change for each in report.scenarios[: shape[0] * shape[1]]], float).reshape(shape).T
    limit = np.nanmax(abs(changes), initial=0.0) or 1.0
    with panels(plot, 1) as [axes]:
        image = axes.imshow(changes, cmap="RdBu", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
        axes.figure.colorbar(image, ax=axes)
        axes.set_yticks([])
        for axis, (target, sizes) in zip((axes.xaxis, axes.yaxis), ladder.items(), strict=False):
            places = range(0, len(sizes), -(-len(sizes) // _MOST_TICKS))
            axis.set_ticks(places, [percent(sizes[place]) for place in places], fontsize="small")
            axis.set_label_text(f"shock to {literal(target)}")
        for (row, column), change in np.ndenumerate(changes) if changes.size <= _MOST_FIGURES else ():
            text = "failed" if np.isnan(change) else f"{change:,.0f}" if limit >= 100 else f"{change:.3g}"
            colour = "white" if abs(change) > 0.6 * limit else "black"
            axes.text(column, row, text, ha="center", va="center", fontsize="x-small", color=colour)
        left_out = f"Without {len(report.failed):,} failed trades: " if report.failed else ""
        axes.set_title(axes.get_title() or (f"{left_out}change in the book's value").capitalize())
