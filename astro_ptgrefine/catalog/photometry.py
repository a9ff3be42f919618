"""Bring the fluxes of each filter to one unit."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from ..core.sphere import Array
from ..exceptions import InputWarning
from ..inputs.frames import Observations
from .stacking import unit_factor


def common_fluxes(observed: Observations, filters: Sequence[str]) -> tuple[Array, dict[str, Any]]:
    """A factor for each frame's fluxes, and the unit of each filter: that of its first frame."""
    ends = np.cumsum([len(table) for table in observed.tables])
    fluxes = np.split(observed.detections.flux, ends[:-1])
    factors, units = np.ones(len(filters)), dict[str, Any]()
    for i, (table, flux, label) in enumerate(zip(observed.tables, fluxes, filters, strict=True)):
        if np.isfinite(flux).any():
            unit = _flux_unit(table, flux)
            factors[i] = unit_factor(unit, units.setdefault(label, unit)) or np.nan
    if (odd := np.flatnonzero(np.isnan(factors))).size:
        warnings.warn(
            f"The fluxes of {odd.size} frames, the first being frame {odd[0]}, are left out of the "
            "objects' fluxes: their unit cannot be converted to that of the first frame in their "
            "filter. Convert them, or give those frames a filter of their own.",
            InputWarning,
            stacklevel=5,
        )
    return factors, units


def _flux_unit(table: Table, flux: Array) -> Any:
    """The unit of the column that holds these fluxes; None if they came from magnitudes."""
    known = np.isfinite(flux)
    for column in table.columns.values():
        unit = getattr(column, "unit", None)
        if unit is not None and np.array_equal(np.asarray(column)[known], flux[known]):
            return unit
    return None
