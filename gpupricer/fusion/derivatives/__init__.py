"""Reverse-mode differentiation of a kernel function, from graph to graph, so that every target has it."""
