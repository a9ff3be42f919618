"""The kinds of object that the public functions accept, for their signatures."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from astropy.coordinates import BaseRepresentation, SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.time import Time
from astropy.units import Quantity
from astropy.wcs import WCS
from astropy.wcs.wcsapi import BaseLowLevelWCS
from numpy.typing import ArrayLike, NDArray


class SupportsToTable(Protocol):
    """A photutils catalog, or the result of a query."""

    def to_table(self) -> Table: ...


class DataFrameLike(Protocol):
    """A pandas ``DataFrame``. pandas is optional, so its class cannot be named."""

    @property
    def columns(self) -> object: ...

    @property
    def iloc(self) -> object: ...


class Region(Protocol):
    """A shape from the ``regions`` package, which is optional."""

    @property
    def meta(self) -> object: ...

    @property
    def visual(self) -> object: ...


PathLike: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = (
    Table
    | Mapping[str, ArrayLike]
    | np.ndarray
    | PathLike
    | fits.HDUList
    | fits.BinTableHDU
    | fits.TableHDU
    | SupportsToTable
    | DataFrameLike
)
# One table, or one for each frame. None is what a photutils finder gives for an empty frame.
Tables: TypeAlias = TableLike | Iterable[TableLike | None]
# gwcs is optional, so its base class stands for gwcs.WCS.
WCSLike: TypeAlias = WCS | BaseLowLevelWCS
ImageLike: TypeAlias = (
    PathLike | fits.HDUList | fits.PrimaryHDU | fits.ImageHDU | NDData | np.ndarray
)
# A str may also name a catalog, such as "gaia".
ReferenceLike: TypeAlias = TableLike | SkyCoord | ImageLike | Iterable[ImageLike]
MaskLike: TypeAlias = ArrayLike | ImageLike | Region | Iterable[Region]
TimeLike: TypeAlias = Time | str | Iterable[Time | str]
ObserverLike: TypeAlias = Quantity | SkyCoord | BaseRepresentation
Labels: TypeAlias = Iterable[Hashable]
# Frames by their numbers, or by a mask.
FrameChoice: TypeAlias = int | np.integer | slice | Sequence[int] | NDArray[np.integer | np.bool_]
