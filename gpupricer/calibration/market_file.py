"""A calibrated market as the JSON that `--market` reads."""

from typing import Any

from gpupricer.book.units import USUAL_LIMITS
from gpupricer.book.writing.carried import as_json
from gpupricer.calibration.report import Calibration, parts_of
from gpupricer.field_types import is_list
from gpupricer.spec import name_of


def market_json(calibration: Calibration, underlying: str) -> str:
    model, today = calibration.model, parts_of(calibration)[2].get("valuation_date")
    fields = {"underlying": underlying, "model": name_of(model), "valuation_date": today and str(today)}
    fields |= {name: _written(value, USUAL_LIMITS.get(name)) for name, value in model if name in model.model_fields_set}
    return (
        "[{\n" + ",\n".join(f' "{n}": {as_json(value)}' for n, value in fields.items() if value is not None) + "\n}]\n"
    )


def _written(value: Any, limit: float | None) -> Any:
    """A yield or a vol past its usual limit gets a percent sign, so that it is read back with no warning."""
    if hasattr(value, "times"):
        return {name: _written(part, limit if name in ("values", "vols") else None) for name, part in value}
    if is_list(value):
        return [_written(each, limit) for each in value]
    return f"{100 * value:.15g}%" if limit and value and abs(value) > limit else value
