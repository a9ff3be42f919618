"""The steps from pixels to a table of sources."""

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from astropy.table import QTable

from ..core.arrays import Mask
from ..core.sphere import Array
from .assessment import assess
from .centroids import fit_stars
from .detection import find_peaks, mask_cosmic_rays
from .model import Stars
from .sky import Field, Plane, subtract_sky
from .width import measure_shape

_COLUMNS = ("x", "y", "x_err", "y_err", "flux", "flux_err")
_BOX_IN_FWHM = 6  # the least; a smaller box would take the stars for sky


def measure_sources(
    data: Plane,
    *,
    mask: Mask | None = None,
    error: Plane | None = None,
    saturation: float | None = None,
    gain: float | None = None,
    header_gain: float | None = None,
    fwhm: float | None = None,
    threshold: float = 5,
) -> QTable:
    """``gain`` is believed; ``header_gain`` only if the stars' noise agrees with it."""
    box = _box(fwhm or 0, 32 if max(data.shape) <= 1024 else 64)
    field = subtract_sky(data, mask, error, saturation, box)
    if field is None:
        return _table(np.empty((len(_COLUMNS), 0)), fwhm or np.nan)
    shape = measure_shape(field, fwhm)
    if (wider := _box(shape.sigma * gaussian_sigma_to_fwhm, box)) > box:
        field = subtract_sky(data, mask, error, saturation, wider) or field
        shape = measure_shape(field, fwhm)
    field = mask_cosmic_rays(field, shape)
    peaks, excess = find_peaks(field, shape, threshold)
    model = fit_stars(Stars.cut(field, peaks, shape, excess), shape)
    if model is None:
        return _table(np.empty((len(_COLUMNS), 0)), shape.sigma * gaussian_sigma_to_fwhm)

    guesses = _photon_guesses(field, excess, gain or header_gain, error is not None)
    found = assess(model, field, guesses, trusted=gain is not None and error is None)
    fluxes = field.unit * np.array([found.flux, found.flux_error])
    columns = np.array([*found.position.T, *found.position_error.T, *fluxes])
    rows = np.flatnonzero(found.starlike & (found.significance >= threshold))
    rows = rows[np.argsort(-found.flux[rows])]
    return _table(columns[:, rows], model.shape.sigma * gaussian_sigma_to_fwhm)


def _box(fwhm: float, least: int) -> int:
    return max(least, 32 * int(np.ceil(_BOX_IN_FWHM * fwhm / 32)))


def _photon_guesses(
    field: Field, excess: float, gain: float | None, has_error: bool
) -> list[float]:
    """What one unit of signal may add to the variance, likeliest first."""
    guesses = [0.0] if has_error else []  # an uncertainty image should have it already
    if gain:
        guesses.append(1 / (gain * field.unit))
    sky_noise = excess * float(np.median(field.noise[::4, ::4]))
    if field.level > sky_noise:
        guesses.append(sky_noise**2 / field.level)  # right if the sky's noise is all photons
    return guesses


def _table(columns: Array, fwhm: float) -> QTable:
    return QTable(list(columns), names=_COLUMNS, meta={"fwhm": float(fwhm)})
