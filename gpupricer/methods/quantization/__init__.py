"""Quantization: the Snell recursion on a Markov chain between grids."""
