"""The GPU's code, checked in four layers. docs/backends.md says what the first three can and cannot show.

1. Every kernel of the parity set compiles under NVRTC with no spills, and a float32 pricing kernel has no float64 in
   its loop over paths. `python -m bench.sass` counts the kernels' registers, spills and instructions.
2. The same text runs on the host under sanitizers, with blocks in a scrambled order and threads that switch at
   barriers. Blocks never run at once, so the fences between them are untried.
3. The cupy backend runs on the real CuPy, with a simulated driver that runs our kernels as in layer 2. CuPy's own
   kernels are counted but not run, so array-api-strict checks the values of eager code.
4. `pytest -m gpu` runs the parity set on a real device. It has never run.

Layers 1 to 3 need `pip install ".[test,test-cuda]"` and g++ 11 or newer, and skip without them except in `.ci/run`.
Most of their trades run only with `pytest -m slow`.
"""
