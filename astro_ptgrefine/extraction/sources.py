"""The public face of extraction: check the arguments and load the pixels."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable
from numpy.typing import ArrayLike, NDArray

from ..core.quiet import isolate_warnings
from ..exceptions import InputWarning
from ..inputs.kinds import ImageLike, MaskLike
from ..io.images import ImageFrame, Pixels, list_images, with_masks
from ..io.images.masks import is_well_within
from .measure import Listed, measure_sources
from .quality import mask_remark, masks_most_light, one_for_each_star

_THRESHOLD = 5.0


class Extracted(NamedTuple):
    sources: Listed  # their errors are without the phase error
    fwhm: float
    elongation: float
    has_own_psf: bool
    phase_error: float  # pixels, that coarse sampling may add to each position
    remarks: list[str]  # for the frame's status
    about_mask: str | None  # the one of them that also needs a warning

    def table(self) -> QTable:
        """With the public columns, and the correlation of the errors."""
        sources = self.sources.widened(self.phase_error**2)
        columns = [*sources.position.T, *sources.error.T, sources.flux, sources.flux_error]
        names = "x", "y", "x_err", "y_err", "flux", "flux_err", "xy_corr"
        meta = {"fwhm": self.fwhm, "elongation": self.elongation}
        return QTable([*columns, sources.correlation], names=names, meta=meta)


def as_table(sources: Any) -> Any:
    """A table as it is, or that of an `Extracted`."""
    return sources.table() if isinstance(sources, Extracted) else sources


@isolate_warnings
def extract_sources(
    image: ImageLike,
    *,
    fwhm: float | None = None,
    threshold: float | None = None,
    mask: MaskLike | None = None,
    error: ArrayLike | None = None,
    gain: float | None = None,
    saturation: float | None = None,
) -> QTable:
    """Find the stars in an image and measure their positions, with errors.

    The frame's PSF is learned from its own stars, whatever their shape. The sky may vary, and need
    not be subtracted. Bad pixels and cosmic rays are left out, and saturated stars are measured
    from their wings. See :doc:`/extraction`.

    Parameters
    ----------
    image : path, HDU, `~astropy.io.fits.HDUList`, `~astropy.nddata.NDData` or 2-D array
        One frame. Its mask, uncertainty, gain and saturation level are used where it has them.
    fwhm : float, optional
        The rough width of the stars in pixels. The width is measured in any case; this confines
        it to a factor of 1.6 either way, and stands in if there are too few stars to measure.
    threshold : float, optional
        The least flux of a source, in units of the sky's noise on that flux. By default 5.
    mask : array, path or regions, optional
        Further pixels to leave out: those where an array or a FITS image is not zero, or those
        within the shapes of a DS9 region file or of the ``regions`` package.
    error : array or float, optional
        The 1 sigma uncertainty of the pixels, in place of the image's own. It is rescaled to the
        noise that the sky is seen to have.
    gain : float, optional
        Electrons for each unit of the pixel values. By default the photon noise is measured from
        the stars.
    saturation : float, optional
        The pixel value from which the detector is saturated.

    Returns
    -------
    `~astropy.table.QTable`
        One row for each source, brightest first; none if nothing is found. ``x`` and ``y`` are
        in pixels, with 0 at the middle of the first, and ``x_err`` and ``y_err`` are their 1
        sigma errors. ``flux`` and ``flux_err`` are those of the fitted PSF, in the image's
        units: good for ranking and matching, not for photometry. ``meta["fwhm"]`` and
        ``meta["elongation"]`` are those of the Gaussian that is most like the PSF, before the
        pixels sample it.

    Examples
    --------
    >>> from astro_ptgrefine import extract_sources
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> (hdu,) = simulate_mosaic(1, 1).render(fwhm=3)
    >>> sources = extract_sources(hdu)
    >>> sources.colnames
    ['x', 'y', 'x_err', 'y_err', 'flux', 'flux_err']
    >>> round(sources.meta["fwhm"], 1)
    3.0
    """
    (frame,) = with_masks([_one_frame(image)], mask)
    found = extract_frame(
        frame, fwhm=fwhm, threshold=threshold, error=error, gain=gain, saturation=saturation
    )
    if found.about_mask:
        warnings.warn(InputWarning(f"For {frame.name}, {found.about_mask}."), stacklevel=3)
    table = found.table()
    del table["xy_corr"]
    return table


def extract_frame(
    frame: ImageFrame,
    *,
    fwhm: float | None = None,
    threshold: float | None = None,
    error: ArrayLike | None = None,
    gain: float | None = None,
    saturation: float | None = None,
) -> Extracted:
    """As `extract_sources`, with all that was learned on the way."""
    fwhm = _positive(fwhm, "fwhm", "a number of pixels", u.pix)
    threshold = _positive(threshold, "threshold", "a signal-to-noise ratio")
    gain = _positive(gain, "gain", "a number of electrons for each unit of the image")
    saturation = _positive(saturation, "saturation", "a pixel value")
    excluded = frame.excluded()

    def loaded() -> Pixels:
        pixels = frame.load()
        if excluded is not None:
            mask = excluded if pixels.mask is None else pixels.mask | excluded
            pixels = replace(pixels, mask=mask)
        if error is not None:
            stated = _like_image(error, "error", pixels.data.shape, frame.name)
            pixels = replace(pixels, error=stated)
        return replace(pixels, saturation=saturation or pixels.saturation)

    unused = [loaded()]  # handed on and not kept, so that their memory is free for the fit
    if fwhm is not None and not 0.5 <= fwhm <= min(unused[0].data.shape) / 2:
        raise ValueError(
            f"fwhm must be from 0.5 pixels to half the size of {frame.name}; got {fwhm}."
        )
    may_hide_stars, about_mask = masks_most_light(unused[0]), None
    measure = partial(measure_sources, gain=gain, fwhm=fwhm, threshold=threshold or _THRESHOLD)
    found = measure(lambda: unused.pop() if unused else loaded())
    sources, remarks = one_for_each_star(found)
    if excluded is not None:
        sources = sources.take(~is_well_within(excluded, sources.position))
    if may_hide_stars:
        n_unmasked = len(measure(lambda: replace(loaded(), mask=None)).sources)
        about_mask = mask_remark(len(found.sources), n_unmasked, is_users=excluded is not None)
        remarks += [about_mask] if about_mask else []
    major, minor = found.widths
    shape = float(np.sqrt(major * minor)), major / minor
    return Extracted(sources, *shape, found.psf is not None, found.phase_error, remarks, about_mask)


def bytes_to_extract(frame: ImageFrame) -> int:
    """About the most memory that it takes: four images, and those that the file holds."""
    if not frame.has_pixels:
        return 0
    n_stored = 1 + len(frame.extensions) + len(frame.files)
    return 4 * (4 * math.prod(frame.image_shape) + n_stored * math.prod(frame.shape))


def _one_frame(image: Any) -> ImageFrame:
    frames = list_images(image)
    if len(frames) != 1:
        names = ", ".join(frame.name for frame in frames[:4]) + ", ..." * (len(frames) > 4)
        raise ValueError(
            f"extract_sources takes one frame, and got {len(frames)} ({names}). Give one HDU at "
            "a time."
        )
    return frames[0]


def _positive(value: Any, name: str, meaning: str, unit: u.Unit = u.one) -> float | None:
    if value is None:
        return None
    try:
        number = float(value.to_value(unit) if isinstance(value, u.Quantity) else value)
    except (TypeError, ValueError, u.UnitsError):
        number = np.nan
    if not number > 0 or (np.isinf(number) and name != "saturation"):
        raise ValueError(f"{name} must be {meaning}, above zero; got {value!r}.")
    return number


def _like_image(values: Any, name: str, shape: tuple[int, ...], frame: str) -> NDArray[Any]:
    array = np.asarray(values.data if isinstance(values, NDData) else values)
    if array.dtype.kind not in "biuf" or array.shape not in ((), shape):
        raise ValueError(
            f"{name} must be an array of numbers with the shape of {frame}, {shape}; got "
            f"{type(values).__name__} of shape {array.shape}."
        )
    return np.broadcast_to(array if array.dtype.kind == "f" else array.astype(float), shape)
