"""The kinds of object that the public functions accept, for their signatures."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from astropy.wcs.wcsapi import BaseLowLevelWCS
from numpy.typing import ArrayLike

PathLike: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = Table | Mapping[str, ArrayLike] | np.ndarray | PathLike
# gwcs is optional, so its base class stands for gwcs.WCS.
WCSLike: TypeAlias = WCS | BaseLowLevelWCS
# A str may also be "gaia" or "2mass".
ReferenceLike: TypeAlias = TableLike | SkyCoord
ImageLike: TypeAlias = (
    PathLike | fits.HDUList | fits.PrimaryHDU | fits.ImageHDU | NDData | np.ndarray
)
TimeLike: TypeAlias = Time | str | Iterable[Time | str]
Labels: TypeAlias = Iterable[Hashable]
