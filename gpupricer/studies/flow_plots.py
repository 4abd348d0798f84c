"""A picture of trades' expected cash flows."""

from collections.abc import Sequence

import numpy as np

from gpupricer.errors import InputError
from gpupricer.result import Result
from gpupricer.studies.plots import Destination, check_destination, literal, panels

MOST_TRADES, _ACROSS = 12, 3


def check_flows_plot(plot: Destination, has_cash_flows: bool, trades: int = 1) -> None:
    if not has_cash_flows:
        raise InputError("plot draws the cash flows: ask for them too, with --cash-flows (cash_flows=)")
    if trades > MOST_TRADES:
        raise InputError(f"plot has a panel for each trade, and there are {trades:,}: give at most {MOST_TRADES}")
    check_destination(plot)


def plot_cash_flows(results: Sequence[Result], plot: Destination) -> None:
    """Bars for the expected amounts, and a line for the chance that the trade has ended."""
    if not (drawn := [result for result in results if result.cash_flows]):
        raise InputError("plot has nothing to draw, since no trade has a payment to come")
    with panels(plot, len(drawn), min(len(drawn), _ACROSS) if drawn[1:] else None) as each:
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
