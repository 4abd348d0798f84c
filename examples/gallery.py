"""Draws the pictures of docs/gallery.md: python examples/gallery.py FOLDER [NAME ...] [--small]"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpupricer as gp

PICTURES = {}

THREE = gp.BlackScholes(spot=[1, 1, 1], vol=0.3, rate=0.02, correlation=0.3)
BEST_OF = gp.BestOf(type="call", strike=1, maturity=1.5)
UNIT = gp.BlackScholes(spot=1, vol=0.2, rate=0.02)
BERMUDAN = gp.Vanilla(type="put", strike=1, maturity=5, exercise="bermudan", exercise_times=[1, 3, 5])
HUNDRED = gp.BlackScholes(spot=100, vol=0.3, rate=0.04)
EUROPEAN = gp.Vanilla(type="put", strike=100, maturity=0.5)
AMERICAN = EUROPEAN.replace(exercise="american")
TEN_DATES = EUROPEAN.replace(exercise="bermudan", exercise_times=10)
QUIET = gp.BlackScholes(spot=1, vol=0.15, rate=0.015)
BARRIER = gp.Barrier(type="put", strike=1, maturity=2, barrier=0.7, barrier_type="down_out")
ASIAN, ASIAN_MARKET = gp.Asian(type="call", strike=100, maturity=1), gp.BlackScholes(spot=100, vol=0.2, rate=0.1)


class Size:
    def __init__(self, small):
        self.points, self.mc = (3, gp.MonteCarlo(paths=2**11)) if small else (25, gp.MonteCarlo(paths=2**16))

    def span(self, first, last):
        return np.linspace(first, last, self.points)


def picture(title):
    return lambda draw: PICTURES.setdefault(draw.__name__, (title, draw))


def finish(axes, across, up):
    axes.set(xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


@picture("Best-of call on three assets: convergence")
def best_of_convergence(axes, size):
    gp.converge(BEST_OF, THREE, size.mc.replace(paths=16 * size.mc.paths), plot=axes)


@picture("Best-of forward and put against correlation, with their bounds")
def best_of_correlation(axes, size):
    options = {type: BEST_OF.replace(type=type) for type in ("forward", "put")}
    axes.axhline(
        gp.best_of_bounds(options["forward"], THREE)[0], color="C0", linestyle=":", label="forward's lower bound"
    )
    axes.axhline(gp.best_of_bounds(options["put"], THREE)[1], color="C1", linestyle=":", label="put's upper bound")
    gp.sweep(
        {type: (option, THREE, size.mc) for type, option in options.items()},
        {"correlation": size.span(-0.5, 1)},
        plot=axes,
    )


@picture("Best-of against one spot, the other two at 1")
def best_of_spot(axes, size):
    gp.sweep((BEST_OF, THREE, size.mc), {"spot[0]": size.span(0.3, 2), "type": ["call", "put", "forward"]}, plot=axes)


@picture("Best-of against the number of assets")
def best_of_assets(axes, size):
    gp.sweep((BEST_OF, THREE, size.mc), {"assets": range(1, 2 + size.points // 2), "type": ["call", "put"]}, plot=axes)


@picture("What the one-asset controls gain on a best-of")
def best_of_control(axes, size):
    correlations, method = size.span(-0.5, 0.99), size.mc.replace(antithetic=False)
    for type in ("call", "put"):
        results = gp.sweep((BEST_OF.replace(type=type), THREE, method), {"correlation": correlations})
        axes.semilogy(correlations, [result.variance_reduction for result in results], label=type)
    finish(axes, "correlation", "variance reduction")


@picture("Five-year puts with one, two and three exercise dates")
def bermudan_dates(axes, size):
    puts = {f"years {dates}": (BERMUDAN.replace(exercise_times=dates), UNIT) for dates in ([5], [3, 5], [1, 3, 5])}
    gp.sweep(puts, {"spot": size.span(0.4, 1.4)}, plot=axes)


@picture("The switch option: the three-date put less its best European")
def bermudan_switch(axes, size):
    spots = np.linspace(0.2, 2, 3 * size.points)
    for vol in (0.1, 0.2, 0.4):
        axes.plot(
            spots,
            [gp.switch_option(BERMUDAN, UNIT.replace(spot=spot, vol=vol)).price for spot in spots],
            label=f"vol = {vol}",
        )
    finish(axes, "spot", "value")


@picture("The American put against the European")
def american_spot(axes, size):
    spots = size.span(60, 108)
    axes.plot(spots, np.maximum(100 - spots, 0), "k:", label="payoff")
    gp.sweep({"American": (AMERICAN, HUNDRED), "European": (EUROPEAN, HUNDRED)}, {"spot": spots}, plot=axes)


@picture("The put's exercise boundary on 50 dates")
def american_boundary(axes, size):
    put = TEN_DATES.replace(exercise_times=50)
    rule = gp.price(put, HUNDRED, size.mc.replace(training_paths=8 * size.mc.paths)).details
    grids = gp.price(put, HUNDRED, gp.Quantization(points=40 * size.points)).details
    spots = grids.spots[:-1, 0]
    exercised = np.ma.masked_where(grids.values[:-1] > 100 - spots + 1e-9, spots)
    # On the first dates only a grid's few outermost points are exercised, and they lie far apart.
    highest = np.ma.masked_where(exercised.count(axis=1) < 10, exercised.max(axis=1))
    axes.plot(grids.times[:-1], highest, label="quantization")
    axes.plot(rule.times, [np.nan if spot is None else spot for spot in rule.boundary], ".", label="Longstaff-Schwartz")
    finish(axes, "time", "the highest spot at which to exercise")


@picture("The value of holding on at t = 0.25, less the European's")
def american_continuation(axes, size):
    spots, later = size.span(62, 84), TEN_DATES.replace(maturity=0.25, exercise_times=5)
    european = np.array([gp.price(EUROPEAN.replace(maturity=0.25), HUNDRED.replace(spot=spot)).price for spot in spots])
    axes.plot(
        spots, gp.price(later, HUNDRED, "tree").details.value_along(0 * spots, spots) - european, "k", label="tree"
    )
    for label, settings in (
        ("fit of the premium (default)", {}),
        ("cubic fit of cash flows", {"regress_on": "cash_flow", "basis": cubic}),
    ):
        rule = gp.price(TEN_DATES, HUNDRED, size.mc.replace(**settings)).details
        axes.plot(spots, rule.continuation(4, spots) - european, "--", label=label)
    axes.plot(spots, 100 - spots - european, "k:", label="exercise")
    finish(axes, "spot", "premium over the European")


def cubic(xp, spots):
    return [(spots[0, :] / 100) ** power for power in range(4)]


@picture("The put's value function on grids of 40 points")
def american_quantized(axes, size):
    grids = gp.price(TEN_DATES, HUNDRED, gp.Quantization(points=40)).details
    for date in (0, 4, 9):
        axes.plot(grids.spots[date, 0], grids.values[date], ".-", label=f"t = {grids.times[date]:g}")
    axes.set_xlim(55, 150)
    finish(axes, "spot", "value")


@picture("The put's value along one path")
def american_path(axes, size):
    times = np.linspace(0, 0.5, 5 * size.points + 1)
    path = gp.simulate(HUNDRED, times, 4, backend="numpy")[:, 0]
    path = path[:, path[-1].argmin()]
    for label, option in (("American", AMERICAN), ("European", EUROPEAN)):
        axes.plot(times, gp.price(option, HUNDRED, "tree").details.value_along(times, path), label=label)
    axes.plot(times, np.maximum(100 - path, 0), "k:", label="payoff")
    finish(axes, "time", "value")


@picture("The put on w of an asset of vol 0.3 and 1 - w of one of vol 0.2")
def american_basket(axes, size):
    market, weights = HUNDRED.replace(spot=[100, 100], vol=[0.3, 0.2], correlation=0), size.span(0, 1)
    for label, option in (("American", AMERICAN), ("European", EUROPEAN)):
        trade = gp.Basket(**dict(option)), market, gp.Tree(steps=8 * size.points)
        axes.plot(
            weights,
            [result.price for result in gp.sweep(trade, {"weights": [[w, 1 - w] for w in weights]})],
            label=label,
        )
    finish(axes, "w", "price")


def _barriers(size):
    return {
        "down-and-out, continuous": (BARRIER, QUIET),
        "down-and-out, monthly": (BARRIER.replace(monitoring=24), QUIET, size.mc),
        "down-and-in, continuous": (BARRIER.replace(barrier_type="down_in"), QUIET),
    }


@picture("Barrier puts against the barrier")
def barrier_level(axes, size):
    gp.sweep(_barriers(size), {"barrier": size.span(0.4, 0.99)}, plot=axes)


@picture("Barrier puts against vol")
def barrier_vol(axes, size):
    gp.sweep(_barriers(size), {"vol": size.span(0.02, 0.35)}, plot=axes)


@picture("The down-and-out put against its monitoring step")
def barrier_monitoring(axes, size):
    counts = np.unique(np.geomspace(2, 20 * size.points, size.points // 2 + 1).astype(int))
    results = gp.sweep((BARRIER, QUIET, size.mc.replace(sampler="sobol")), {"monitoring": counts})
    axes.semilogx(2 / counts, [result.price for result in results], ".-", label="discrete, with 95% band")
    axes.fill_between(2 / counts, *zip(*(result.confidence_interval() for result in results), strict=True), alpha=0.2)
    axes.axhline(gp.price(BARRIER, QUIET).price, color="black", linestyle="--", label="continuous")
    finish(axes, "years between monitoring dates", "price")


@picture("The chance that the barrier is never touched")
def barrier_no_touch(axes, size):
    levels = size.span(0.5, 0.999)
    for label, monitoring, method in (
        ("continuous", "continuous", None),
        ("weekly", 104, size.mc),
        ("quarterly", 8, size.mc),
    ):
        options = [BARRIER.replace(barrier=level, monitoring=monitoring) for level in levels]
        axes.plot(levels, [gp.no_touch_probability(option, QUIET, method).price for option in options], label=label)
    finish(axes, "barrier", "probability")


@picture("An up-and-out call under stochastic local vol")
def barrier_mixing(axes, size):
    smile = gp.Surface(
        [0.5, 1], [70, 85, 100, 115, 130], [[0.3, 0.25, 0.2, 0.17, 0.16], [0.28, 0.24, 0.2, 0.175, 0.16]]
    )
    local = gp.LocalVol(spot=100, vol=smile, rate=0.02)
    model = gp.StochasticLocalVol(**dict(local), v0=0.04, kappa=1.5, theta=0.05, xi=0.5, rho=-0.65)
    mixings = np.linspace(0, 1, 2 + size.points // 3)
    barrier = gp.Barrier(type="call", strike=100, maturity=1, barrier=120, barrier_type="up_out")
    axes.axhline(gp.price(barrier, local).price, color="black", linestyle="--", label="local vol, on the grid")
    method = size.mc.replace(paths=8 * size.mc.paths)
    gp.sweep({"stochastic local vol": (barrier, model, method)}, {"mixing": mixings}, plot=axes)


def _schemes(axes, size, control):
    axes.axhline(gp.price(ASIAN, ASIAN_MARKET, "pde").price, color="black", linestyle="--", label="PDE")
    steps = np.unique(np.geomspace(2, 4 * size.points, size.points // 2 + 1).astype(int))
    trade = ASIAN, ASIAN_MARKET, size.mc.replace(control_variate=control)
    gp.sweep(trade, {"steps": steps, "scheme": ["riemann", "trapezoid", "bridge"]}, plot=axes)
    axes.set(xscale="log", ylim=(6.75, 7.15))


@picture("The continuous Asian by three schemes, with no control")
def asian_schemes(axes, size):
    _schemes(axes, size, control=False)


@picture("The continuous Asian by three schemes, with the control")
def asian_schemes_controlled(axes, size):
    _schemes(axes, size, control=True)


def save(name, folder, small=False):
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    title, draw = PICTURES[name]
    draw(figure.add_subplot(title=title), Size(small))
    figure.savefig(Path(folder, f"{name}.png"), dpi=90)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PICTURES)}; by default all")
    parser.add_argument("--small", action="store_true", help="few paths and points, for a quick look")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or PICTURES:
        save(name, arguments.folder, arguments.small)
