"""Greeks and sensitivities by simulation: from the derivative of each path where that is sound, and else by bumps."""
