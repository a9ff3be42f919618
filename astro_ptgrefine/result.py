"""The result of a refinement."""

from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .core.arrays import Index
from .core.sphere import ARCSEC
from .engine.solve.uncertainty import Covariance
from .inputs.kinds import FrameChoice, WCSLike
from .report.summary import summary, summary_html

__all__ = ["Refinement"]

_MOST_COVARIANCE_FRAMES = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """What `refine_pointing` and `refine_images` return. Printing it gives a summary.

    Attributes
    ----------
    wcs : list
        New WCS objects, in input order and of the input's kind. A frame that was not refined
        has a copy of its input WCS, or `None` if its file had none.
    frames : `~astropy.table.QTable`
        A row for each frame: whether it was refined, where it points and how well that is known.
        :ref:`frames-table` lists the columns.
    matches : `~astropy.table.QTable`
        A row for each measurement of each star that was used. See :ref:`matches-table`.
    chi2 : float
        The chi-square of the matches, with the position errors that were used.
    dof : int
        Its degrees of freedom.
    converged : bool
        Whether the matches and the solution had stopped changing. If not, the ``status`` of each
        frame concerned says so.
    """

    wcs: list[WCSLike | None]
    frames: QTable
    matches: QTable
    chi2: float
    dof: int
    _covariances: list[tuple[Index, Covariance]] = field(default_factory=list)
    _corners: Any = None  # (frames, 4, 3): the footprints by the input WCS
    _match_pixels: Any = None  # (matches, 2): NaN for reference stars
    _images: list[Any] | None = None
    converged: bool = field(default=True, kw_only=True)
    _verdicts: Index | None = field(default=None, kw_only=True)
    _rows: QTable = field(init=False)  # `frames` in input order, whatever the user does to that

    def __post_init__(self) -> None:
        object.__setattr__(self, "_rows", self.frames.copy())

    def covariance(self, frames: FrameChoice | None = None) -> u.Quantity:
        """The covariance of the pointings of some frames, or of all.

        Parameters
        ----------
        frames : int, sequence of int, slice or boolean array, optional
            Which frames, by their places in the input, in the order wanted.

        Returns
        -------
        `~astropy.units.Quantity`
            A square matrix in arcsec squared, with three rows for each frame: east, north and
            twist. Its diagonal is the squares of ``ra_err``, ``dec_err`` and ``pa_err``. The rows
            and columns of a frame that was not refined are NaN.

        Examples
        --------
        >>> from astro_ptgrefine import refine_pointing
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> mosaic = simulate_mosaic(3, 3)
        >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
        >>> result.covariance([0, 1]).shape
        (6, 6)
        """
        chosen = self._chosen(frames)
        matrix = np.zeros((3 * chosen.size,) * 2)
        for index, covariance in self._covariances:
            place = np.full(len(self.wcs), -1)
            place[index] = np.arange(index.size)
            if (own := np.flatnonzero(place[chosen] >= 0)).size:
                rows = (3 * own[:, None] + np.arange(3)).ravel()
                matrix[np.ix_(rows, rows)] = covariance.between(place[chosen[own]])
        # An anchor is exact, not merely within rounding; a frame left alone is unknown.
        factor = np.repeat(np.sign(self._rows["ra_err"].value[chosen]), 3)
        return (matrix * np.outer(factor, factor) / ARCSEC**2) << u.arcsec**2

    def _chosen(self, frames: Any) -> Index:
        every = np.arange(len(self.wcs))
        try:
            if frames is None or isinstance(frames, slice):
                chosen = every[frames or slice(None)]
            else:
                chosen = every[np.atleast_1d(frames)] if np.size(frames) else every[:0]
        except IndexError:
            raise IndexError(
                f"frames must be numbers from 0 to {every.size - 1}, or a mask; got {frames!r}."
            ) from None
        if chosen.size > _MOST_COVARIANCE_FRAMES:
            raise ValueError(
                f"The covariance of {chosen.size} frames would take {72e-9 * chosen.size**2:.0f} "
                f"GB. Ask for at most {_MOST_COVARIANCE_FRAMES} at a time with frames=[...]."
            )
        return chosen

    def __repr__(self) -> str:
        return summary(self.frames, self.chi2, self.dof, self.converged)

    def _repr_html_(self) -> str:
        return summary_html(self.frames, self.chi2, self.dof, self.converged)
