"""What is paid. A product knows no model."""

from gpupricer.products.asian import Asian
from gpupricer.products.barrier import Barrier
from gpupricer.products.base import Contract, Payment
from gpupricer.products.basket import Basket
from gpupricer.products.custom import Product
from gpupricer.products.digital import Digital
from gpupricer.products.exercisable import Exercisable
from gpupricer.products.rainbow import BestOf, WorstOf
from gpupricer.products.vanilla import Vanilla

PRODUCTS: dict[str, type[Contract]] = {
    product._name: product for product in (Vanilla, Digital, Barrier, Asian, BestOf, WorstOf, Basket)
}

__all__ = [
    "PRODUCTS",
    "Asian",
    "Barrier",
    "Basket",
    "BestOf",
    "Contract",
    "Digital",
    "Exercisable",
    "Payment",
    "Product",
    "Vanilla",
    "WorstOf",
]
