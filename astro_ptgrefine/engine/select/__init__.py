"""Choosing the model: the terms that the matches support, by their marginal likelihood.

`signs.py` tells cheaply whether a rigid solution is in doubt at all. `choose.py` then climbs the
evidence of `evidence.py`, by the moves of `widths.py` and `detectors.py`, and `rounds.py` matches
again under each new choice.
"""
