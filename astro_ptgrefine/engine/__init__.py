"""The refinement itself: arrays in, arrays out.

`driver.py` reads as the method. It solves a hypothesis (`candidate.py`), lets each of `checks.py`
propose another, and keeps the one with the better `score.py`. The steps under those are functions
from a `Problem`, which never changes, and a `State` to a new `State`. docs/contributing.rst defines
the words used here, and docs/method.rst derives the equations.
"""
