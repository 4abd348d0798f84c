"""Turns array-API path code into one kernel, for LLVM or CUDA. It knows no finance."""
