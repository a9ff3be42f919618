"""The model of each frame, in words."""

import numpy as np

from ..core.survey import (
    BLOCK_ORDER,
    DISTORTION_BLOCKS,
    RADIAL,
    SCALE_BLOCK,
    SKEW_BLOCK,
    TERMS,
    Settings,
)
from ..engine.outcome import FrameOutcome

FIT_NAMES = {n_terms: name for name, n_terms in TERMS.items()}


def fit_names(found: FrameOutcome, settings: Settings) -> list[str]:
    """What each frame's own stars support, or the chosen scale or skew that it shares."""
    n_terms = found.n_terms
    if settings.distortion is None:
        shared = found.blocks[:, [SCALE_BLOCK, SKEW_BLOCK]] * [TERMS["similarity"], TERMS["affine"]]
        n_terms = np.maximum(n_terms, shared.max(axis=1))
    return [FIT_NAMES.get(n, "") for n in n_terms.tolist()]


def model_names(found: FrameOutcome) -> list[str]:
    """Such as "affine + chip place + distortion 3"."""
    bits = found.blocks @ 2 ** np.arange(len(DISTORTION_BLOCKS))
    _, first, kind = np.unique(
        bits * (max(FIT_NAMES) + 1) + found.n_fitted, return_index=True, return_inverse=True
    )
    names = []
    for n_terms, blocks in zip(found.n_fitted[first], found.blocks[first], strict=True):
        degree = BLOCK_ORDER[blocks].max(initial=0)
        is_radial = bool(blocks[RADIAL] and blocks[BLOCK_ORDER > 1].sum() == 1)
        words = {
            FIT_NAMES.get(n_terms, ""): True,
            "shared scale": blocks[SCALE_BLOCK] and n_terms < TERMS["similarity"],
            "shared skew": blocks[SKEW_BLOCK] and n_terms < TERMS["affine"],
            "chip place": blocks[:SCALE_BLOCK].any(),
            "radial " * is_radial + f"distortion {degree}": degree > 1,
        }
        names.append(" + ".join(word for word, holds in words.items() if holds))
    return [names[k] for k in kind.tolist()]
