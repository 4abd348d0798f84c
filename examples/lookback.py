"""A floating-strike lookback call, written as a product of your own."""

import gpupricer as gp


class Lookback(gp.Product):
    """Pays the final spot less the lowest one seen, today's included."""

    observations: int

    def dates(self):
        return self.observations

    def start(self, xp, spots):
        return spots[0, :]

    def step(self, xp, lowest, spots, time):
        return xp.minimum(lowest, spots[0, :])

    def payoff(self, xp, lowest, spots):
        return spots[0, :] - lowest


if __name__ == "__main__":
    market = gp.BlackScholes(spot=100, vol=0.3, rate=0.05)
    print(gp.price(Lookback(maturity=1, observations=52), market, gp.MonteCarlo(sampler="sobol"), greeks=True))
