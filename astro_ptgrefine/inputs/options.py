"""Checks on the keyword options that several functions share."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time

from ..core.arrays import Index
from ..core.sphere import Array


def to_radians(value: Any, name: str) -> Array:
    """A positive angle, or an array of them, in radians. NaN passes as "not known"."""
    try:
        radians = np.asarray(u.Quantity(value).to_value(u.rad), float)
    except (u.UnitsError, TypeError):
        raise u.UnitConversionError(
            f"{name} must be an angle with a unit, such as {name}=2 * u.arcsec; got {value!r}."
        ) from None
    if np.any(radians <= 0) or np.any(np.isinf(radians)):
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")
    return radians


def per_frame(values: Array, count: int, name: str) -> Array:
    """One value for all frames, or one for each."""
    if values.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{name} has {len(values)} values for {count} frames. Give one, or one for each frame."
        )
    return np.broadcast_to(values, count).copy()


def frame_epochs(obstime: Any, default: Array) -> Array:
    """Julian years, from ``obstime`` where it is given and not masked."""
    if obstime is None:
        return default
    try:
        time = Time(obstime)
    except ValueError:
        raise ValueError(
            "obstime must be a Time or a date such as '2021-03-04', one for all frames or one for "
            f"each; got {obstime!r}. For a year or an MJD use Time(2021.2, format='jyear') or "
            "format='mjd'."
        ) from None
    given = per_frame(np.where(time.mask, np.nan, time.unmasked.jyear), len(default), "obstime")
    return np.where(np.isnan(given), default, given)


def anchor_list(anchor: Any) -> list[Any]:
    """None, one or several frames, as a list."""
    if np.iterable(anchor) and not isinstance(anchor, str):
        return list(anchor)
    return [] if anchor is None else [anchor]


def label_codes(labels: Any, count: int, name: str) -> Index:
    """Number the distinct labels from zero, in order of first appearance."""
    labels = [labels] if isinstance(labels, str) or not np.iterable(labels) else list(labels)
    if len(labels) != count:
        raise ValueError(
            f"{name} has {len(labels)} labels for {count} frames. Give one label for each frame."
        )
    codes: dict[Any, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in labels], np.intp)
