"""What is paid, and when. A product is only its terms: it knows no model and no method."""

from gpupricer.products.asian import Asian
from gpupricer.products.autocallable import Autocallable
from gpupricer.products.barrier import Barrier, Touch
from gpupricer.products.base import (
    Contract,
    Payment,
    check_assets,
    event_dates,
    is_early,
    payment_dates,
    settle,
    side_of,
    sign_of,
)
from gpupricer.products.basket import Basket
from gpupricer.products.custom import Product
from gpupricer.products.digital import Digital
from gpupricer.products.exercisable import Exercisable, exercise_dates, payout_of
from gpupricer.products.note import Note
from gpupricer.products.rainbow import BestOf, WorstOf
from gpupricer.products.share import Share
from gpupricer.products.vanilla import Vanilla
from gpupricer.spec import name_of

PRODUCTS: dict[str, type[Contract]] = {
    name_of(product): product
    for product in (Vanilla, Digital, Barrier, Asian, BestOf, WorstOf, Basket, Touch, Note, Autocallable, Share)
}
