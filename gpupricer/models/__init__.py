"""How the market moves. A model knows no product."""

from gpupricer.models.base import Model
from gpupricer.models.black_scholes import BlackScholes
from gpupricer.models.heston import Heston

MODELS: dict[str, type[Model]] = {model._name: model for model in (BlackScholes, Heston)}

__all__ = ["MODELS", "BlackScholes", "Heston", "Model"]
