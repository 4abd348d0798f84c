"""A target redemption forward, as a product of your own: python examples/tarf.py"""

import gpupricer as gp


class TARF(gp.Product):
    """Buys one unit at the strike on each fixing, and more where that loses, until its gains reach a target."""

    fixings: gp.Schedule
    strike: float
    target: float
    leverage: float = 2.0

    def start(self, xp, spots):
        return 0.0

    def step(self, xp, gained, spots, time):
        return gained + xp.where(self.fixings.due, xp.maximum(spots[0, :] - self.strike, 0.0), 0.0)

    def cash_flow(self, xp, gained, spots, time):
        move = spots[0, :] - self.strike
        amount = xp.minimum(xp.maximum(move, 0.0), self.target - gained) + self.leverage * xp.minimum(move, 0.0)
        return xp.where(self.fixings.due & (gained < self.target), amount, 0.0)

    def payoff(self, xp, gained, spots):
        return 0.0


if __name__ == "__main__":
    dates = {"expiry": "2027-12-15", "fixings": "every 1M from 2027-01-15", "calendar": "TARGET", "payment_lag": "2B"}
    market = gp.BlackScholes(spot=1.08, vol=0.08, rate=0.04, dividend=0.02, valuation_date="2026-12-15")
    print(gp.solve(TARF(strike=1.05, target=0.15, **dates), market, "strike", quote=0, cash_flows=True))
