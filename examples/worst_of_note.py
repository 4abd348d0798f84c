"""A three-year worst-of autocallable on three made-up surfaces: python examples/worst_of_note.py [vegas.png]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpupricer as gp

SPOTS = {"north": 4000, "east": 250, "south": 80}
MARKET = gp.LocalVol(
    spot=list(SPOTS.values()),
    vol=[gp.Surface.read(Path(__file__).parent / "surfaces" / f"{name}.csv") for name in SPOTS],
    rate=0.03,
    dividend=[0.025, 0.02, 0.01],
    correlation=[[1, 0.7, 0.5], [0.7, 1, 0.6], [0.5, 0.6, 1]],
)
NOTE = gp.Autocallable(
    maturity=3, initial=MARKET.spot, call_times=12, coupon=0.025, coupon_level=0.7, memory=True, protection=0.6
)
# Risks are shown in basis points of the notional, for a move of 0.01.
BASIS_POINTS = 100


def print_risks(result):
    slopes, errors = result.sensitivities, result.sensitivities_stderr
    print(f"price {result.price:.2%} +- {result.stderr:.2%} of the notional. In basis points of it, it gains")
    for asset, (name, spot) in enumerate(SPOTS.items()):
        delta, error = (BASIS_POINTS * spot * table["spot"][asset] for table in (slopes, errors))
        print(f"  {delta:6.2f} +- {error:.2f} if {name} rises by 1%")
    for row, column in zip(*np.triu_indices(len(SPOTS), 1), strict=True):
        slope, error = (BASIS_POINTS * table["correlation"][row][column] for table in (slopes, errors))
        print(f"  {slope:6.2f} +- {error:.2f} if {list(SPOTS)[row]} and {list(SPOTS)[column]} correlate by 0.01 more")
    print(*result.warnings, sep="\n", end="\n" * bool(result.warnings))


def draw_vegas(result, path):
    vegas = BASIS_POINTS * np.array(result.sensitivities["vol"], float)
    figure, most = Figure(figsize=(13, 3.6), layout="constrained"), np.nanmax(abs(vegas))
    for axes, name, surface, own in zip(figure.subplots(1, 3), SPOTS, MARKET.vol, vegas, strict=True):
        image = axes.imshow(own, cmap="RdBu", vmin=-most, vmax=most, aspect="auto", origin="lower")
        axes.set_xticks(range(len(surface.strikes)), [round(100 * strike / SPOTS[name]) for strike in surface.strikes])
        axes.set_yticks(range(len(surface.times)), [f"{time:g}" for time in surface.times])
        axes.set(title=f"{name}: {np.nansum(own):.1f} bp in all", ylabel="years", facecolor="0.85")
        axes.set_xlabel("strike, % of the spot")
    figure.colorbar(image, ax=figure.axes, label="bp for a point of one quote's vol")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    priced = gp.price(NOTE, MARKET, gp.MonteCarlo(paths=2**19), sensitivities=True, progress=sys.stderr.isatty())
    print_risks(priced)
    draw_vegas(priced, sys.argv[1] if sys.argv[1:] else "vegas.png")
