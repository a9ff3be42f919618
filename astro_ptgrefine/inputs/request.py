"""The options of a refinement, checked and put together with the frames and the reference."""

import numbers
from typing import Any

import astropy.units as u
import numpy as np

from ..core.arrays import Reference
from ..core.sphere import Array
from ..core.survey import DISTORTION_BLOCKS, HIGHEST_DEGREE, TERMS, FrameOptions, Settings, Survey
from ..wcs.marks import mark_on
from .detectors import guess_detectors
from .frames import Observations
from .keywords import RefineOptions
from .matches import read_matches
from .observers import given_observers, read_observers
from .options import anchor_list, label_codes, per_frame, to_radians

FITS = (*TERMS, "auto")


def check_options(options: RefineOptions, n_frames: int, *, absolute: bool) -> None:
    """All that can be checked before the long work starts."""
    read_settings(options, absolute=absolute)
    read_prior(options, n_frames)
    given_observers(options["observer"], n_frames)
    for name in ("groups", "detectors"):
        if (labels := options.get(name)) is not None:
            label_codes(labels, n_frames, name)
    _require_whole(options["brightest"], "brightest", 1, np.inf)
    for anchor in (anchors := anchor_list(options["anchor"])):
        _require_whole(anchor, "anchor", -n_frames, n_frames - 1)
    if anchors and absolute:
        raise ValueError(
            "anchor holds a frame fixed where there is no reference. Give one or the other."
        )
    if options["reference_only"] and not absolute:
        raise ValueError("reference_only=True needs a reference.")


def read_settings(options: RefineOptions, *, absolute: bool) -> Settings:
    if (fit := options["fit"]) not in FITS:
        raise ValueError(f"fit must be one of {', '.join(map(repr, FITS))}; got {fit!r}.")
    _require_whole(options["distortion"], "distortion", 2, HIGHEST_DEGREE)
    radius = None
    if (given := options["search_radius"]) is not None:
        radii = to_radians(given, "search_radius")
        if radii.size != 1 or not radii.item() < np.radians(20):
            raise ValueError(f"search_radius must be one angle under 20 degrees; got {given}.")
        radius = radii.item()
    return Settings(
        TERMS["rigid" if fit == "auto" else fit],
        options["distortion"],
        radius,
        absolute,
        options["reference_only"],
        _fraction(options["flux_tolerance"]),
        options["robust"],
        chooses_model=fit == "auto" and options["robust"],
    )


def make_survey(
    options: RefineOptions, observations: Observations, reference: Reference | None
) -> Survey:
    frames, detections, n = observations.frames, observations.detections, len(observations.wcs)
    index = np.arange(n)
    group = index if options["groups"] is None else label_codes(options["groups"], n, "groups")
    settings = read_settings(options, absolute=reference is not None)
    if options["detectors"] is None:
        detector = guess_detectors(frames, group)
    else:
        detector = label_codes(options["detectors"], n, "detectors")
    is_anchor = np.isin(index, np.array(anchor_list(options["anchor"]), int) % n)
    matches = None
    if options["matches"] is not None:
        matches = read_matches(options["matches"], detections, n, reference)
    observer = read_observers(options["observer"], observations)
    prior, not_chosen = read_prior(options, n), np.full((n, len(DISTORTION_BLOCKS)), np.nan)
    # A frame that is held fixed gets no polynomial that the user did not ask for.
    most_degree = np.where(np.isin(group, group[is_anchor]), -1, HIGHEST_DEGREE)
    is_guessed = np.array([bool(mark_on(adapter.original)) for adapter in observations.wcs])
    return Survey(
        frames,
        FrameOptions(
            index, group, detector, prior, is_anchor, is_guessed, observer, most_degree, not_chosen
        ),
        detections,
        Reference.empty() if reference is None else reference,
        settings,
        matches,
    )


def read_prior(options: RefineOptions, n_frames: int) -> Array:
    """(frames, 3): sigma east, north and in twist; NaN where it is to be estimated."""
    prior = np.full((n_frames, 3), np.nan)
    if options["pointing_sigma"] is not None:
        sigma = to_radians(options["pointing_sigma"], "pointing_sigma")
        axes = sigma.T if sigma.shape[1:] == (2,) else (sigma, sigma)
        prior[:, :2] = np.column_stack([per_frame(a, n_frames, "pointing_sigma") for a in axes])
    if options["twist_sigma"] is not None:
        sigma = to_radians(options["twist_sigma"], "twist_sigma")
        prior[:, 2] = per_frame(sigma, n_frames, "twist_sigma")
    return prior


def _require_whole(value: Any, name: str, low: float, high: float) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (is_whole and low <= int(value) <= high):
        span = f"from {max(low, 0)} to {high}" if np.isfinite(high) else f"of {low} or more"
        raise ValueError(f"{name} must be a whole number {span}; got {value!r}.")


def _fraction(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    try:
        value = float(u.Quantity(tolerance).to_value(u.one))
    except (u.UnitsError, TypeError):
        value = np.nan
    if not value > 0:
        raise ValueError(
            f"flux_tolerance must be a positive fraction, such as 0.2 for 20%; got {tolerance!r}."
        )
    return value
