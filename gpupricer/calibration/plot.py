"""Draws each fitted smile inside its spreads."""

import math

from gpupricer.calibration.report import Calibration, fitted_expiries, parts_of
from gpupricer.studies.plots import Destination, panels


def plot_fit(calibration: Calibration, plot: Destination) -> None:
    """A panel for each expiry. The user's own axes get them all."""
    quotes, carry, _ = parts_of(calibration)
    expiries = list(fitted_expiries(quotes))
    with panels(plot, len(expiries), across=math.ceil(math.sqrt(len(expiries)))) as every:
        for number, at in enumerate(expiries):
            axes, strikes, label = every[number % len(every)], quotes.strikes[at], quotes.expiry_of(at[0])
            if quotes.has_spreads:
                axes.vlines(
                    strikes, 100 * quotes.bid_vols[at], 100 * quotes.ask_vols[at], "darkgrey", label="bid to ask"
                )
            else:
                axes.scatter(strikes, 100 * quotes.vols[at], s=8, color="grey", label="quote")
            axes.plot(strikes, 100 * quotes.fitted_vols[at], linewidth=1, label="fit")
            if (stale := at[quotes.reasons[at] != ""]).size:
                axes.scatter(quotes.strikes[stale], 100 * quotes.vols[stale], marker="x", color="red", label="stale")
            axes.set(xlabel="strike", ylabel="implied vol, %")
            if len(every) == len(expiries):
                axes.set_title(f"{label}, forward {carry.forwards(quotes.times[at])[0]:.6g}", fontsize="medium")
            if not number:
                axes.legend(fontsize="small")
