"""QuantLib's stochastic local vol. It is handed our local vol as a table, and is not timed on making it."""

import numpy as np
import QuantLib as ql

import gpupricer as gp
from bench.peers.quantlib import DAYS, TODAY, date, flat

_LOG_RETURNS = np.linspace(-2.5, 2.5, 401)
# Its tables are linear in time, and a local vol jumps at each expiry.
_MOMENT = 1e-6


class Market:
    def __init__(self, model: gp.StochasticLocalVol) -> None:
        fit, spots, expiries = gp.fit_surface(model), model.spot * np.exp(_LOG_RETURNS), model.vol.times
        times = sorted([_MOMENT, *(time + side * _MOMENT for time in expiries for side in (-1, 1))])
        vols = ql.Matrix(np.transpose([fit.local_vol(time, spots) for time in times]).tolist())
        self.local_vol = ql.FixedLocalVolSurface(TODAY, times, list(spots), vols, DAYS)
        self.local_vol.enableExtrapolation()
        variance = model.v0, model.kappa, model.theta, model.mixing * model.xi, model.rho
        curves = flat(model.rate), flat(model.dividend), ql.QuoteHandle(ql.SimpleQuote(model.spot))
        self.heston = ql.HestonModel(ql.HestonProcess(*curves, *variance))
        self.dates = [date(time) for time in expiries]

    def by_forward_equation(self, size: int) -> ql.LocalVolTermStructure:
        """The leverage, with all but the grid's sizes as in QuantLib's own tests."""
        grid, steps = (size, size), (4 * size, size // 2, 3.0, 0, 2)
        meshes = 0.1, 1e-4, 10_000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5
        schemes = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd()
        settings = ql.HestonSLVFokkerPlanckFdmParams(*grid, *steps, *meshes, *schemes)
        fit = ql.HestonSLVFDMModel(self.local_vol, self.heston, self.dates[-1], settings)
        return fit.leverageFunction()

    def by_particles(self, size: int) -> ql.LocalVolTermStructure:
        """The leverage from `size` steps a year and as many bins, which each have as many Sobol paths."""
        noise = ql.SobolBrownianGeneratorFactory(ql.SobolBrownianGenerator.Diagonal, 1, ql.SobolRsg.JoeKuoD7)
        fit = ql.HestonSLVMCModel(self.local_vol, self.heston, noise, self.dates[-1], size, size, size**2, self.dates)
        return fit.leverageFunction()

    def price(self, product: gp.Vanilla | gp.Barrier, leverage: ql.LocalVolTermStructure, size: int) -> float:
        """On a grid in the proportions of its default, with `size` spots. A barrier is an up-and-out."""
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if product.type == "call" else ql.Option.Put, product.strike)
        exercise = ql.EuropeanExercise(date(product.maturity))
        grid = self.heston, size, size, size // 2, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage
        if isinstance(product, gp.Barrier):
            option = ql.BarrierOption(ql.Barrier.UpOut, product.barrier, 0.0, payoff, exercise)
            option.setPricingEngine(ql.FdHestonBarrierEngine(*grid))
        else:
            option = ql.VanillaOption(payoff, exercise)
            option.setPricingEngine(ql.FdHestonVanillaEngine(*grid))
        return option.NPV()
