"""The fields of a trade, gathered from the classes that define them, and a trade built from such fields."""

import pickle
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias, get_args, get_origin

from pydantic.fields import FieldInfo

from gpupricer.dates.values import Dated
from gpupricer.errors import InputError, shown
from gpupricer.field_types import Form
from gpupricer.methods.base import Trade
from gpupricer.models import MODELS, BlackScholes, Model
from gpupricer.models.base import Valuation
from gpupricer.models.market import RATES
from gpupricer.products import PRODUCTS, Autocallable, Basket, BestOf, Contract, Note, Product, Share, WorstOf
from gpupricer.products.conventions import Conventions
from gpupricer.products.note import BY_DATE
from gpupricer.result import GREEK_NAMES
from gpupricer.seasoning.past import Closes
from gpupricer.seasoning.trades import resolved
from gpupricer.settings import METHODS, Method, MonteCarlo
from gpupricer.spec import Spec, all_fields, given_fields, name_of

# Field names and their values, as Python objects. `product` may also be a class.
Fields: TypeAlias = Mapping[str, Any]
# The models and methods built so far. Trades that give the same fields share one, and so the work that depends on it.
SharedSpecs: TypeAlias = dict[tuple[type[Spec], bytes], Spec]

# The fields that size and sign a position. Like its underlying, they play no part in a price, and are carried with it.
SIZES = ("quantity", "multiplier", "side")
CARRIED = ("underlying", *SIZES)
SIDES = dict.fromkeys(("buy", "b", "bought", "bot", "long", "l", "purchase", "buytoopen", "buytoclose"), 1)
SIDES |= dict.fromkeys(
    ("sell", "s", "sold", "sld", "short", "sale", "written", "selltoopen", "selltoclose", "sellshort"), -1
)
LABELS = frozenset({"id", *CARRIED})
RATE_FIELDS = frozenset(RATES)
PERCENT_FIELDS = RATE_FIELDS | {"vol", "correlation", "weights", "v0", "theta", "xi", "rho"}
PERCENT_FIELDS |= {*BY_DATE, "protection", "put_strike", "gearing", "participation", "cap"}
PERCENT_FIELDS |= {"fx_vol", "fx_correlation", "jump_mean", "jump_vol", "mixing"}
# A field of a user's product, or a kept column, may shadow one of these names. It is then passed on as it was given.
SHADOWABLE = frozenset(
    {*Note.model_fields, "paid", "past_average", "elapsed", "multiplier", "side"} - {"maturity", "weights"}
)
# These apply to every trade, so a kept column of such a name is only kept, unless the trade is a note.
FOR_ANY_TRADE = frozenset({*Conventions.model_fields, "solve_for"} - {"expiry"})
FOR_ANY_TRADE |= {"funding_spread", "asset_rate", "fx_vol", "fx_correlation"}
SHADOWABLE |= FOR_ANY_TRADE | {"jump_intensity", "jump_mean", "jump_vol", "mixing"}
# The fields that text cannot express.
PYTHON_ONLY = frozenset({"basis"})
# Where methods share a setting, Monte Carlo's comes first and so describes it.
_SECTIONS: dict[str, Mapping[str, type[Spec]]] = {
    "Product": PRODUCTS,
    "Market": MODELS,
    "Method": {name_of(MonteCarlo): MonteCarlo, **METHODS},
}


class MaybeList(float):
    """A spot written as 100,100: one number for one asset, but more likely a list for a product on several."""


class Field(NamedTuple):
    form: Form
    description: str
    section: str
    choices: tuple[str, ...] = ()
    default: object = None


def _choices(annotation: object) -> tuple[str, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(choice for part in get_args(annotation) for choice in _choices(part))


def _field(info: FieldInfo, section: str) -> Field | None:
    """None for what text cannot express, such as a function."""
    choices = _choices(info.annotation)
    form = next((mark for mark in info.metadata if isinstance(mark, Form)), Form.CHOICE if choices else None)
    return form and Field(form, info.description or "", section, choices, None if info.is_required() else info.default)


def _gather() -> dict[str, Field]:
    def choice(section: str, *names: str) -> Field:
        return Field(Form.CHOICE, f"{', '.join(names[:-1])} or {names[-1]}", section, names, names[0])

    fields = {
        "id": Field(Form.TEXT, "any text, which the result echoes", "Product"),
        "underlying": Field(Form.NAMES, "the asset's name, or one for each asset, as the market has it", "Product"),
        "quantity": Field(
            Form.NUMBER, "the units held, negative if short; price is still that of one", "Product", (), 1
        ),
        "multiplier": Field(Form.NUMBER, "the units in one contract, which scale quantity", "Product", (), 1),
        "side": Field(Form.TEXT, "buy or sell, which signs quantity", "Product"),
        "product": choice("Product", *PRODUCTS),
        **{name: field for name, info in Conventions.model_fields.items() if (field := _field(info, "Product"))},
        "valuation_date": Field(Form.DATE, str(Valuation.model_fields["valuation_date"].description), "Product"),
        "model": choice("Market", *MODELS),
        "quote": Field(
            Form.NUMBER, "the market price, from which vol is implied, or else the field in solve_for", "Market"
        ),
        "solve_for": Field(Form.TEXT, "a field, such as coupon, to find the value of that gives quote", "Product"),
        "method": choice("Method", "auto", *METHODS),
    }
    for section, specs in _SECTIONS.items():
        for spec in specs.values():
            for name, info in spec.model_fields.items():
                if name not in fields and (field := _field(info, section)):
                    fields[name] = field
    return fields


FIELDS = _gather()
# The user's own products that text may name. See own_products.py, which also adds their fields to the above.
OWN_PRODUCTS: dict[str, type[Product]] = {}


def field_name(heading: object) -> str:
    """A heading as a field's name: `Exercise Times`, `exercise-times` and `exerciseTimes` are one."""
    text = str(heading).strip()
    return _BY_LETTERS.get(re.sub(r"[\s_\-\ufeff\u200b]+", "", text).lower(), text)


_BY_LETTERS = {name.replace("_", ""): name for name in FIELDS}


def side_word(cell: object) -> str:
    """A cell as `SIDES` would have it."""
    return re.sub(r"[\s_\-]+", "", str(cell)).lower()


class Recipe(NamedTuple):
    """The classes that make a trade, the fields that each takes, and those that none does."""

    product: type[Contract]
    model: type[Model]
    method: type[Method] | None
    names: tuple[tuple[str, ...], ...]
    left: tuple[str, ...]


def _chosen(name: str, value: object, classes: Mapping[str, Any]) -> Any:
    if not isinstance(value, str) or value not in classes:
        raise InputError(f"{name} = {shown(value)} is not known: give {FIELDS[name].description}")
    return classes[value]


@lru_cache(maxsize=1024)
def _recipe(product: object, model: object, method: object, names: tuple[str, ...]) -> Recipe:
    is_class = isinstance(product, type) and issubclass(product, Contract)
    specs: list[Any] = [product if is_class else _chosen("product", product, PRODUCTS), _chosen("model", model, MODELS)]
    specs.append(_chosen("method", method, {"auto": None, **METHODS}))
    if specs[2] is None and any(
        name in MonteCarlo.model_fields and name not in specs[0].model_fields for name in names
    ):
        specs[2] = MonteCarlo
    left = [name for name in names if name not in ("id", "product", "model", "method", "valuation_date")]
    taken = []
    for spec in specs:
        taken.append(tuple(name for name in left if spec and name in all_fields(spec)))
        left = [name for name in left if name not in taken[-1]]
    return Recipe(specs[0], specs[1], specs[2], tuple(taken), tuple(name for name in left if name not in CARRIED))


def _recipe_for(fields: Fields) -> Recipe:
    get = fields.get
    return _recipe(get("product", "vanilla"), get("model", "black_scholes"), get("method", "auto"), tuple(fields))


def not_applying(fields: Fields) -> set[str]:
    """The fields that the trade's product, model and method have no use for."""
    idle = set(_recipe_for(fields).left) - {"solve_for"}
    return idle - {"quote"} if gives_quote(fields) or solves(fields) else idle


def classes_of(fields: Fields) -> tuple[type[Contract], type[Model]]:
    return _recipe_for(fields)[:2]


def carried(fields: Fields, name: str) -> Any:
    """A field's value, or None where it is absent or a user's product has that name for a term of its own."""
    return None if name in getattr(fields.get("product"), "model_fields", ()) else fields.get(name)


def solves(fields: Fields) -> bool:
    return "solve_for" in fields and "solve_for" in _recipe_for(fields).left


def gives_quote(fields: Fields) -> bool:
    """Whether `quote` is there to imply a vol, and is no field of a user's product."""
    if "quote" not in fields or solves(fields):
        return False
    return "quote" in (recipe := _recipe_for(fields)).left and issubclass(recipe.model, BlackScholes)


def _misplaced(name: str, specs: list[Any]) -> str:
    for kind, classes, spec in zip(("product", "model", "method"), _SECTIONS.values(), specs, strict=True):
        if owners := [owner for owner, other in classes.items() if name in other.model_fields]:
            chosen = name_of(spec) if spec else "auto"
            mend = f"remove it, or set {kind} to {' or '.join(owners)}"
            if name in GREEK_NAMES:
                mend += ". If it is a Greek, name it in --keep (keep=)"
            return f"{name} does not belong to the {kind} {chosen}: {mend}"
    if name == "quote":
        mend = "remove it, or give solve_for"
        return f"quote does not apply to the model {name_of(specs[1])}, which has no single vol: {mend}"
    return f"{shown(name)} is not a field of {specs[0].__name__}: remove it"


def _with_lists(product: type[Contract], terms: Fields) -> Fields:
    """Text cannot tell a list of one number from that number."""
    lists = {name for name in terms if get_origin(all_fields(product)[name].annotation) in (tuple, list, Sequence)}
    return dict(terms) | {name: [terms[name]] for name in lists if isinstance(terms[name], float | int)}


def _validated(spec: type[Spec], fields: Fields, shared: SharedSpecs | None) -> Any:
    if shared is None:
        return spec(**fields)
    try:
        # As a key this takes lists and arrays, and tells 1 from True, and 5.0 from 500%.
        key = spec, pickle.dumps(fields)
    except Exception:  # A user's own object, such as a basis, may refuse in any way. It is then not shared.
        return spec(**fields)
    if key not in shared:
        shared[key] = spec(**fields)
    return shared[key]


def build_trade(fields: Fields, shared: SharedSpecs | None = None, closes: Closes | None = None) -> Trade:
    """In years from its valuation date."""
    if Dated in map(type, fields.values()):
        fields = {name: value.value if type(value) is Dated else value for name, value in fields.items()}
    get = fields.get
    product, model, method, (of_product, of_model, of_method), left = _recipe_for(fields)
    # A product with no choice of exercise is European, and a book may say so.
    is_called_european = "exercise" in left and get("exercise") == "european"
    if len(left) > is_called_european:
        misplaced = [name for name in left if not (is_called_european and name == "exercise")]
        raise InputError("; ".join(_misplaced(name, [product, model, method]) for name in misplaced))
    if is_called_european and issubclass(product, Product) and product.exercise_value is not Product.exercise_value:
        raise InputError(
            f"exercise = 'european' does not fit {product.__name__}, which has an exercise_value: remove it"
        )
    if type(get("spot")) is MaybeList and issubclass(product, Basket | BestOf | WorstOf | Note | Autocallable):
        raise InputError(f"spot = '{get('spot'):,.0f}' could be a list or one number: write a list as 100|95|102")
    terms = {name: fields[name] for name in of_product}
    market = {name: fields[name] for name in of_model}
    if product is Share and any(info.is_required() and name not in market for name, info in model.model_fields.items()):
        # It is worth its spot in any model.
        model, market = (
            BlackScholes,
            {"vol": 0.0, "rate": 0.0} | {name: market[name] for name in market.keys() & {"spot"}},
        )
    trade = Trade(
        product(**(_with_lists(product, terms) if product in OWN_PRODUCTS.values() else terms)),
        _validated(model, market, shared),
        method and _validated(method, {name: fields[name] for name in of_method}, shared),
        get("id"),
    )
    return resolved(trade, get("valuation_date"), closes, names_of(carried(fields, "underlying")) if closes else ())


def names_of(underlying: object) -> tuple[str, ...]:
    return (underlying,) if isinstance(underlying, str) else tuple(underlying) if isinstance(underlying, list) else ()


def fields_of(trade: Trade) -> dict[str, Any]:
    """The fields from which `build_trade` makes this trade again."""
    product, model, method = trade[:3]
    fields = {"product": type(product), "model": name_of(model), "method": name_of(method) if method else "auto"}
    specs: list[Spec] = [spec for spec in (product, model, method) if spec is not None]
    return fields | {name: value for spec in specs for name, value in given_fields(spec).items()}
