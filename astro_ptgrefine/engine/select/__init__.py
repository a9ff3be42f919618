"""Choosing the model: the terms that the matches support, by their marginal likelihood.

`score_tests.py` tells cheaply whether a rigid solution may be too simple. `choose.py` then climbs
the evidence of `evidence.py`, by the moves of `prior_sigmas.py` and `detectors.py`, to a
`ModelSpec` (`spec.py`). `sample.py` lets a very large mosaic be judged on a sample of its frames.
`engine/checks.py` proposes the chosen model, and `engine/driver.py` matches again under it and
decides whether to accept it.
"""
