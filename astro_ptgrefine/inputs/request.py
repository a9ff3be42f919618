"""The options of a refinement, checked and put together with the frames and the reference."""

import numbers
from dataclasses import dataclass, fields
from typing import Any, Self

import astropy.units as u
import numpy as np
from scipy.spatial import KDTree

from ..alignment.survey import FrameOptions, Settings, Survey, canonical
from ..core.arrays import Frames, Index, Reference
from ..core.segments import linked_sets, place_in_run
from ..core.sphere import Array, dot
from ..solving.model import TERMS, unit_centres
from .frames import Observations
from .matches import read_matches
from .options import label_codes, per_frame, to_radians


@dataclass(frozen=True)
class Request:
    """The keywords of `refine_pointing`, as the user gave them."""

    fit: str = "rigid"
    distortion: int | None = None
    groups: Any = None
    detectors: Any = None
    anchor: int | None = None
    search_radius: Any = None
    pointing_sigma: Any = None
    twist_sigma: Any = None
    matches: Any = None
    reference_only: bool = False
    brightest: int | None = None
    flux_tolerance: float | None = None
    robust: bool = True

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """From the arguments of a function that has some of these keywords."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    def check(self, n_frames: int, *, absolute: bool) -> None:
        """All that can be checked before the long work starts."""
        self.settings(absolute=absolute)
        self.prior(n_frames)
        for name in ("groups", "detectors"):
            if (labels := getattr(self, name)) is not None:
                label_codes(labels, n_frames, name)
        _require_whole(self.brightest, "brightest", 1, np.inf)
        _require_whole(self.anchor, "anchor", -n_frames, n_frames - 1)
        if self.anchor is not None and absolute:
            raise ValueError(
                "anchor holds a frame fixed where there is no reference. Give one or the other."
            )
        if self.reference_only and not absolute:
            raise ValueError("reference_only=True needs a reference.")

    def settings(self, *, absolute: bool) -> Settings:
        if self.fit not in TERMS:
            raise ValueError(f"fit must be one of {', '.join(map(repr, TERMS))}; got {self.fit!r}.")
        _require_whole(self.distortion, "distortion", 2, 5)
        radius = None
        if self.search_radius is not None:
            radii = to_radians(self.search_radius, "search_radius")
            if radii.size != 1 or not radii.item() < np.radians(20):
                raise ValueError(
                    f"search_radius must be one angle under 20 degrees; got {self.search_radius}."
                )
            radius = radii.item()
        return Settings(
            TERMS[self.fit],
            self.distortion,
            radius,
            absolute,
            self.reference_only,
            _fraction(self.flux_tolerance),
            self.robust,
        )

    def prior(self, n_frames: int) -> Array:
        """Sigma east, north and in twist for each frame; NaN where it is to be estimated."""
        prior = np.full((n_frames, 3), np.nan)
        if self.pointing_sigma is not None:
            sigma = to_radians(self.pointing_sigma, "pointing_sigma")
            axes = sigma.T if sigma.shape[1:] == (2,) else (sigma, sigma)
            prior[:, :2] = np.column_stack([per_frame(a, n_frames, "pointing_sigma") for a in axes])
        if self.twist_sigma is not None:
            sigma = to_radians(self.twist_sigma, "twist_sigma")
            prior[:, 2] = per_frame(sigma, n_frames, "twist_sigma")
        return prior

    def survey(self, observations: Observations, reference: Reference | None) -> Survey:
        frames, detections, n = observations.frames, observations.detections, len(observations.wcs)
        index = np.arange(n)
        unit = index if self.groups is None else label_codes(self.groups, n, "groups")
        if self.distortion is None:
            detector = np.zeros(n, np.intp)
        elif self.detectors is None:
            detector = _guess_detectors(frames, unit)
        else:
            detector = label_codes(self.detectors, n, "detectors")
        is_anchor = np.zeros(n, bool) if self.anchor is None else index == self.anchor % n
        matches = None
        if self.matches is not None:
            matches = read_matches(self.matches, detections, n, reference)
        survey = Survey(
            frames,
            FrameOptions(index, unit, detector, self.prior(n), is_anchor),
            detections,
            Reference.empty() if reference is None else reference,
            self.settings(absolute=reference is not None),
            matches,
        )
        return canonical(survey, self.brightest)


def _seats(frames: Frames, unit: Index) -> Index:
    """Each chip's place in its camera: by where it lies if that tells, or else by its order."""
    order = np.argsort(unit, kind="stable")
    by_order = place_in_run(unit[order])[np.argsort(order)]
    away = frames.centre - unit_centres(frames, unit)[unit]
    place = (
        dot(frames.jacobian, away[:, None]) / dot(frames.jacobian, frames.jacobian) / frames.size
    )
    if not np.isfinite(place).all():
        return by_order
    spots, spot = np.unique(np.round(place, 1) + 0, axis=0, return_inverse=True)
    near = KDTree(spots).query_pairs(0.15, output_type="ndarray")
    by_place = linked_sets(near[:, 0], near[:, 1], len(spots))[spot]
    tells = (
        by_place.max() == by_order.max() and len(set(zip(unit, by_place, strict=True))) == unit.size
    )
    return by_place if tells else by_order


def _guess_detectors(frames: Frames, unit: Index) -> Index:
    """Chips with the same place in their groups are one detector, unless sizes or scales differ."""
    seat = _seats(frames, unit)
    scale = np.nan_to_num(np.log(frames.pixel_scale))
    ordered = np.sort(scale)
    camera = np.searchsorted(ordered[1:][np.diff(ordered) > 0.05], scale, "right")
    # Bounds that only span the sources differ from frame to frame.
    size = np.where(frames.size % 1 == 0, frames.size, 0)
    return np.unique(np.column_stack([seat, camera, size]), axis=0, return_inverse=True)[1]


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
