"""How the market moves. A model is only its terms: it knows no product and no method."""

from gpupricer.models.base import Model
from gpupricer.models.black76 import Black76
from gpupricer.models.black_scholes import BlackScholes
from gpupricer.models.heston import Heston
from gpupricer.models.jumps import Bates, Merton
from gpupricer.models.local_vol import LocalVol
from gpupricer.models.market import Market, market_of
from gpupricer.models.stochastic_local_vol import StochasticLocalVol
from gpupricer.spec import name_of

MODELS: dict[str, type[Model]] = {
    name_of(model): model for model in (BlackScholes, Black76, Heston, LocalVol, Merton, Bates, StochasticLocalVol)
}
