"""An image with a good WCS as the reference: its stars, where that WCS puts them."""

import glob
import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table

from ..core.pairs import quick_tree
from ..core.sphere import to_angles
from ..extraction import extract_sources
from ..inputs.columns.producers import names_a_position
from ..inputs.frames import read_observations
from ..io.images import list_images
from ..io.images.data_models import is_asdf
from ..io.paths import user_path
from ..io.raw_fits import RawReader
from ..wcs.reading import card_value, image_shape

_SAME_STAR = 1.5  # pixels, within which the stars of two overlapping images are one


def is_image(reference: Any) -> bool:
    """A file that has both an image and a catalog is taken for its catalog."""
    if isinstance(reference, NDData | fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        return True
    if isinstance(reference, fits.HDUList):
        return _are_of_image([hdu.header for hdu in reference])
    if isinstance(reference, list | tuple):
        return bool(reference) and all(map(is_image, reference))
    if not isinstance(reference, str | os.PathLike):
        return hasattr(reference, "files_filtered")
    path = user_path(reference)
    if not path.exists():
        return is_image([name for name in glob.glob(str(path))[:1] if name != str(path)])  # noqa: PTH207
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        if is_asdf(path):
            return True
        with RawReader(path) as reader:
            return _are_of_image([place.header for place in reader.places()])
    except (OSError, ValueError):
        return False  # the reader of tables says what is wrong


def _are_of_image(headers: list[fits.Header]) -> bool:
    def is_catalog(header: fits.Header) -> bool:
        names = [str(card_value(header, key)) for key in header if key.startswith("TTYPE")]
        return names_a_position(names)

    with_wcs = (h for h in headers if "CTYPE1" in h or "PLTRAH" in h or "ZIMAGE" in h)
    has_image = any(
        len(image_shape(h)) >= 2 and ("TFIELDS" not in h or "ZIMAGE" in h) for h in with_wcs
    )
    has_gwcs = any(card_value(header, "EXTNAME") == "ASDF" for header in headers)
    return (has_image or has_gwcs) and not any(map(is_catalog, headers))


def image_stars(images: Any) -> Table:
    """A reference table. Of a star on several images, the best measurement is kept."""
    frames = list_images(images)
    if problem := next((frame.problem for frame in frames if frame.problem), None):
        raise ValueError(f"The reference image cannot be used. {problem}")
    tables = [extract_sources(frame) for frame in frames]
    observed = read_observations(
        tables,
        [frame.wcs for frame in frames],
        names=[f"the reference {frame.name}" for frame in frames],
        canonical=range(len(frames)),
    )
    stars = observed.detections.take(observed.detections.usable)
    if not len(stars):
        raise ValueError(f"No star was found in the reference {frames[0].name}. Give another.")
    stars = stars.take(np.argsort(stars.ellipse[:, 0] + stars.ellipse[:, 1], kind="stable"))
    radius = _SAME_STAR * observed.frames.pixel_scale.max()
    better, worse = quick_tree(stars.vector).query_pairs(radius, output_type="ndarray").T
    stars = stars.take(
        ~np.isin(np.arange(len(stars)), worse[stars.frame[better] != stars.frame[worse]])
    )

    (ra, dec), (east, north) = to_angles(stars.vector), np.sqrt(stars.ellipse[:, :2].T)
    return Table(
        {
            "ra": ra * u.deg,
            "dec": dec * u.deg,
            "ra_err": east * u.rad,
            "dec_err": north * u.rad,
            "ra_dec_corr": stars.ellipse[:, 2] / (east * north),
            "flux": stars.flux,
            "ref_epoch": np.array([frame.epoch for frame in frames])[stars.frame],
        }
    )
