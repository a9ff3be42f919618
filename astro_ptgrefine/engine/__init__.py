"""The refinement itself: arrays in, arrays out.

`refinement.py` and `loop.py` read as the method. Each of their steps is a function from a
`Problem`, which never changes, and a `State` to a new `State`. docs/contributing.rst defines the
words used here, and docs/method.rst derives the equations.
"""
