"""Lets text name a user's products and give their fields, as it does those that are built in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from gpupricer.book.vocabulary import FIELDS, OWN_PRODUCTS, SHADOWABLE, Field
from gpupricer.errors import InputError
from gpupricer.field_types import Form
from gpupricer.products import Autocallable, Product
from gpupricer.spec import form_of

_FORMS = {bool: Form.FLAG, int: Form.COUNT, float: Form.NUMBER, str: Form.TEXT, Literal: Form.TEXT}
# A user's product may have had a field by one of these names before any built-in one did.
_LATER = SHADOWABLE - {*Autocallable.model_fields, "paid", "past_average", "elapsed"}


@contextmanager
def known_by_name(products: Sequence[type[Product]]) -> Iterator[None]:
    """A field that is named as a built-in one is read as that is, unless that came later and has another form."""
    before = dict(FIELDS)
    try:
        for product in products:
            _add(product)
        yield
    finally:
        OWN_PRODUCTS.clear()
        for name in FIELDS.keys() - before.keys():
            del FIELDS[name]
        FIELDS.update(before)


def _add(product: type[Product]) -> None:
    name, choice = product.__name__, FIELDS["product"]
    if name in choice.choices:
        raise InputError(f"there are two products named {name}: rename one")
    OWN_PRODUCTS[name] = product
    FIELDS["product"] = choice._replace(choices=(*choice.choices, name), description=f"{name}, {choice.description}")
    for field, info in product.model_fields.items():
        default = None if info.is_required() else info.default
        form = form_of(product, field) or _form(info.annotation)
        is_own = form in (Form.SCHEDULE, Form.TIME) or field in _LATER
        if field not in FIELDS or (is_own and form is not FIELDS[field].form) or field in ("side", "multiplier"):
            about = info.description or f"a field of {name}"
            FIELDS[field] = Field(form, about, "Product", (), default)


def _form(annotation: Any) -> Form:
    if get_origin(annotation) in (Union, UnionType):
        forms = {_form(part) for part in get_args(annotation) if part is not NoneType}
        return forms.pop() if len(forms) == 1 else Form.NUMBERS
    return _FORMS.get(get_origin(annotation) or annotation, Form.NUMBERS)
