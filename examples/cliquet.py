"""A cliquet, as a product of your own: python examples/cliquet.py"""

import gpupricer as gp


class Cliquet(gp.Product):
    """Pays the sum of each period's return, held between a floor and that period's cap, or 0 if that is more."""

    resets: gp.Schedule
    local_floor: float
    local_caps: float | tuple[float, ...]

    def start(self, xp, spots):
        return spots[0, :], 0.0

    def step(self, xp, state, spots, time):
        (last, total), spot, due = state, spots[0, :], self.resets.due
        gain = xp.clip(spot / last - 1, self.local_floor, self.resets.entry(self.local_caps))
        return xp.where(due, spot, last), xp.where(due, total + gain, total)

    def payoff(self, xp, state, spots):
        return xp.maximum(state[1], 0.0)


if __name__ == "__main__":
    cliquet = Cliquet(maturity="2Y", resets="every 6M from 6M", local_floor=-0.03, local_caps=(0.05, 0.05, 0.06, 0.06))
    print(gp.price(cliquet, gp.Heston(spot=100, rate=0.03, v0=0.04, kappa=2, theta=0.05, xi=0.5, rho=-0.7)))
