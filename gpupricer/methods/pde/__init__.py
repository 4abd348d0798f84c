from gpupricer.methods.base import Method
from gpupricer.models import Model
from gpupricer.products import Contract


class PDE(Method):
    _name = "pde"

    def _refusal(self, product: Contract, model: Model) -> str | None:
        return "it is not written yet"
