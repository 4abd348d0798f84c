"""About how much a fitted exercise rule loses against the best one.

Only the dual bound can measure that, at many times the price's cost. These shares are on the high side of what the
default rule lost on random trades, against grids, trees and that bound.
"""

import math

from gpupricer.montecarlo.exercise.regression import ContinuationFit
from gpupricer.montecarlo.plan import Plan
from gpupricer.products import Exercisable, Note

# A loss grows as the cube root of the dates. With that, a rule for the premium over the European loses this share of
# its regressions' noise. Exercise that is too rare to show in them is worth the second share of a path's standard
# deviation.
_OF_NOISE, _OF_RARE_EXERCISE = 1e-3, 2e-6
# Any other rule loses this share of a path's standard deviation, in squares with half the price, and no more past so
# many dates.
_OF_STD_DEV, _MOST_DATES = 8e-4, 125
# An issuer's rule for calling a note loses this share of a path's standard deviation.
_OF_NOTE = 5e-4
# On fewer training paths than this, a rule loses more.
_AMPLE_PATHS = 2**16


def usual_loss(plan: Plan, rule: ContinuationFit, price: float, std_dev: float) -> float | None:
    """`std_dev` is that of what one path is paid. None where the user chose the rule's form or wrote the product."""
    settings, paths, product = plan.settings, plan.training_paths, plan.trade.product
    is_default = settings.regress_on == "premium" and settings.in_the_money_only and settings.degree is None
    if rule.residuals is None or settings.basis or not (is_default and isinstance(product, Exercisable | Note)):
        return None
    scarcity = math.sqrt(max(_AMPLE_PATHS / paths, 1.0))
    if plan.job.is_anchored:
        noise = math.sqrt(max(rule.residuals[1:, 0].mean(), 0.0) / paths)
        return scarcity * (_OF_NOISE * math.cbrt(plan.exercise_dates) * noise + _OF_RARE_EXERCISE * std_dev)
    loss = _OF_NOTE * std_dev if isinstance(product, Note) else _OF_STD_DEV * math.hypot(std_dev, price / 2)
    return scarcity * math.cbrt(min(plan.exercise_dates, _MOST_DATES)) * loss
