"""Early exercise: the form of the rule, its fit, and the dual bound that judges it."""
