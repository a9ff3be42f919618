"""One frame's source table, as plain arrays."""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from ..core.arrays import Mask
from ..core.sphere import Array
from ..io.tables import as_table, label_of
from ..wcs.adapters import FrameWCS
from .columns.names import Choices, Field, check_choices
from .columns.producers import SOURCE_ROLES, Layout, find_layout
from .columns.sky import correlations, covariance_of_ellipse, header_value, turn_angles
from .columns.values import floats, fluxes, is_angle, positive, unit_of
from .doubts import report_doubt
from .source_sky import check_origin, pixel_scales, pixels_from_sky

_CANONICAL = ["x", "y", "x_err", "y_err", "flux"]


class Sources(NamedTuple):
    """Arrays of the table's length, in 0-based pixels. NaN stands for "not known"."""

    table: Table
    x: Array
    y: Array
    x_err: Array
    y_err: Array
    correlation: Array
    flux: Array
    usable: Mask


def is_one_table(obj: Any) -> bool:
    """Whether this is one table or file, as opposed to a list of them."""
    if isinstance(obj, np.ndarray):
        return obj.dtype.names is not None or (obj.ndim == 2 and obj.dtype.kind in "fiu")
    return (
        isinstance(obj, Table | str | os.PathLike | Mapping | fits.HDUList)
        or hasattr(obj, "to_table")
        or hasattr(obj, "columns")
        or not np.iterable(obj)
    )


def read_sources(
    source: Any,
    wcs: FrameWCS,
    *,
    name: str,
    origin: int | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> Sources:
    """Read the source table of the frame that messages call ``name``.

    Read many of them inside `one_warning_per_doubt`.
    """
    if origin not in (None, 0, 1):
        raise ValueError(f"origin must be 0 or 1, the number of the first pixel; got {origin!r}.")
    choices = check_choices(columns, SOURCE_ROLES, "columns")
    table = as_table(source, name)
    doubts: list[str] = []
    try:
        sources = _read(table, wcs, origin, choices, doubts)
    except ValueError as error:
        raise ValueError(f"In the sources of {label_of(source, name)}, {error}") from None
    for doubt in doubts:
        report_doubt(label_of(source, name), doubt)
    return sources


def _read(
    table: Table, wcs: FrameWCS, origin: int | None, choices: Choices, doubts: list[str]
) -> Sources:
    if len(table) == 0:
        none = np.empty(0)
        return Sources(table, none, none, none, none, none, none, np.empty(0, bool))
    if not (origin or choices or table.meta) and (plain := _plain(table)):
        return plain
    layout = find_layout(tuple(table.columns), choices)
    if layout.position:
        origin = _origin(table, layout) if origin is None else origin
        x, y = _pixels(table, layout.position[0]), _pixels(table, layout.position[1])
        if origin:
            x, y = x - 1, y - 1
        x_err, y_err, correlation = _errors(table, layout, wcs, x, y, doubts)
        check_origin(table, layout, wcs, x, y, origin, doubts)
    else:
        x, y, covariance = pixels_from_sky(table, layout, wcs, doubts)
        x_err, y_err, correlation = _sigmas(covariance)
    usable = np.isfinite(x) & np.isfinite(y)
    if not usable.all():
        x[~usable] = y[~usable] = np.nan
    for field, bad_bits in layout.flags:
        flags = np.nan_to_num(floats(table, field, first=True), posinf=0, neginf=0)
        usable &= (flags.astype(np.int64) & bad_bits) == 0
    if layout.flags and not usable.any():
        doubts.append(
            f"every row is flagged as bad in {layout.flags[0][0].name!r}. To use them all the "
            "same, give columns={'flags': None}."
        )
    return Sources(table, x, y, x_err, y_err, correlation, fluxes(table, layout.brightness), usable)


def _plain(table: Table) -> Sources | None:
    """A quick way for the commonest table: just the canonical columns, in order and all good."""
    columns = table.columns
    if list(columns) != _CANONICAL:
        return None
    for column in columns.values():
        is_bare = type(column) is Column and column.unit is None
        if not (is_bare and column.dtype.char == "d" and column.ndim == 1):
            return None
    values = np.array(list(columns.values()), float)
    if not (math.isfinite(values.sum()) and values[2:4].min() > 0):
        return None
    x, y, x_err, y_err, flux = values
    return Sources(table, x, y, x_err, y_err, np.zeros(x.size), flux, np.ones(x.size, bool))


def _origin(table: Table, layout: Layout) -> int:
    if layout.origin is None:
        raise ValueError(
            f"column {layout.position[0].name!r} could come from photutils, whose first pixel is "
            "0, or from DAOPHOT, whose first pixel is 1. Give origin=0 or origin=1."
        )
    if layout.producer == "plain" and table.meta:
        # The lists of Astrometry.net and of APEX have plain names, but their headers tell.
        remarks = str(table.meta.get("comments", "")).upper()
        if header_value(table, "srcext") is not None or "SOURCESTIMATE" in remarks:
            return 1
    return layout.origin


def _pixels(table: Table, field: Field) -> Array:
    unit = unit_of(table, field)
    if unit is not None and unit is not u.pix and unit != u.pix:
        raise ValueError(
            f"column {field.name!r} should be in pixels, but its unit is {str(unit)!r}. If it is a "
            "sky position, give columns={'x': None, 'ra': ..., 'dec': ...}."
        )
    return floats(table, field)


def _errors(
    table: Table, layout: Layout, wcs: FrameWCS, x: Array, y: Array, doubts: list[str]
) -> tuple[Array, Array, Array]:
    """The errors in x and y, and their correlation."""

    def in_pixels(field: Field, axis: int) -> Array:
        values, unit = positive(floats(table, field)), unit_of(table, field)
        if unit is None or unit is u.pix or unit == u.pix:
            return values
        if is_angle(unit):
            return values * unit.to(u.rad) / pixel_scales(wcs, x, y)[axis]
        doubts.append(
            f"the unit {str(unit)!r} of column {field.name!r} is neither pixels nor an angle, so "
            "these errors are not used."
        )
        return values * np.nan

    if layout.sigmas:
        x_err, y_err = in_pixels(layout.sigmas[0], 0), in_pixels(layout.sigmas[1], 1)
        return x_err, y_err, correlations(table, layout.correlation)
    if layout.moments:
        moments = [floats(table, field) for field in layout.moments]
        return _sigmas(np.column_stack([*moments, np.zeros(len(x))][:3]))
    if layout.ellipse:
        major, minor = in_pixels(layout.ellipse[0], 0), in_pixels(layout.ellipse[1], 1)
        angle = turn_angles(table, layout.ellipse[2] if len(layout.ellipse) > 2 else None)
        return _sigmas(covariance_of_ellipse(major, minor, angle))
    return np.full(len(x), np.nan), np.full(len(x), np.nan), np.zeros(len(x))


def _sigmas(covariance: Array) -> tuple[Array, Array, Array]:
    x_err, y_err = np.sqrt(positive(covariance[:, :2].copy())).T
    correlation = np.nan_to_num(covariance[:, 2] / (x_err * y_err))
    return x_err, y_err, np.clip(correlation, -0.999, 0.999)
