"""The result of a refinement."""

from dataclasses import dataclass, field
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .core.arrays import Index
from .core.quiet import isolate_warnings
from .core.sphere import ARCSEC
from .inputs.kinds import FrameChoice, PathLike, WCSLike
from .io.destinations import check_folder, check_free, check_not_folder
from .io.paths import user_path
from .report.summary import summary, summary_html
from .reuse.covariances import FrameCovariance, triple_rows
from .reuse.storage import read_solution, write_solution
from .wcs.reading import quietly

__all__ = ["Refinement"]

_MOST_COVARIANCE_FRAMES = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Refinement:
    """What `refine_pointing`, `refine_images` and `apply_solution` return. It prints a summary.

    Attributes
    ----------
    wcs : list
        New WCS objects, in input order and of the input's kind. A frame that was not refined
        has a copy of its input WCS, or `None` if its file had none.
    frames : `~astropy.table.QTable`
        A row for each frame: whether it was refined, where it points and how well that is known.
        :ref:`frames-table` lists the columns. Its ``meta`` names the ``reference``, the
        ``options`` and the ``software``.
    matches : `~astropy.table.QTable`
        A row for each measurement of each star that was used. See :ref:`matches-table`.
    chi2 : float
        The chi-square of the matches, with the position errors that were used.
    dof : int
        Its degrees of freedom.
    converged : bool
        Whether the matches and the solution had stopped changing. If not, the ``status`` of each
        frame concerned says so.
    history : tuple of str
        Why the solution was revised, with a sentence for each time. It is empty if the first
        solution stood.
    """

    wcs: list[WCSLike | None]
    frames: QTable
    matches: QTable
    chi2: float
    dof: int
    _covariances: list[tuple[Index, FrameCovariance]] = field(default_factory=list)
    _corners: Any = None  # (frames, 4, 3): the footprints by the input WCS
    _match_pixels: Any = None  # (matches, 2): NaN for reference stars
    _images: list[Any] | None = None
    converged: bool = field(default=True, kw_only=True)
    history: tuple[str, ...] = field(default=(), kw_only=True)
    _tables: list[Any] = field(default_factory=list, kw_only=True)  # the sources of the images
    _match_flux: Any = field(default=None, kw_only=True)  # NaN for reference stars; not saved
    _status_codes: Index | None = field(default=None, kw_only=True)
    _inputs: list[Any] | None = field(default=None, kw_only=True)  # the WCS that were given
    _starts: list[Any] | None = field(default=None, kw_only=True)  # from a file: see reuse/starts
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
                rows = triple_rows(own)
                matrix[np.ix_(rows, rows)] += covariance.between(place[chosen[own]])
        # An anchor is exact, not merely within rounding; a frame left alone is unknown.
        factor = np.repeat(np.sign(self._rows["ra_err"].value[chosen]), 3)
        return (matrix * np.outer(factor, factor) / ARCSEC**2) << u.arcsec**2

    @isolate_warnings
    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the solution as one FITS file: the WCS, the tables and the error bars.

        Of a mosaic of more than 500 frames, the covariance between frames is kept for the 500 in
        its middle, and is NaN for the rest. See :doc:`/solutions`.

        Parameters
        ----------
        path : path-like
            The file appears whole or not at all. Its folder is made if need be.
        overwrite : bool, optional
            Whether to replace a file that exists.

        Examples
        --------
        >>> from astro_ptgrefine import Refinement, refine_pointing
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> mosaic = simulate_mosaic(2, 2)
        >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
        >>> result.write("solution.fits", overwrite=True)
        >>> len(Refinement.read("solution.fits").wcs)
        4
        """
        path = user_path(path)
        check_not_folder(path, f"Name a file, such as {path / 'solution.fits'}.")
        check_folder(path.parent)
        check_free(path, None, (), overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        with quietly():
            write_solution(self, path)

    @classmethod
    @isolate_warnings
    def read(cls, path: PathLike) -> Self:
        """Open a file from `write`, or from ``ptgrefine refine --solution``.

        Parameters
        ----------
        path : path-like

        Returns
        -------
        `Refinement`
            It prints and plots as the original did, and serves `apply_solution`. It serves
            `write_images` too, while the images are where they were and have not changed.

        Raises
        ------
        ValueError
            If the file is no solution, is damaged, or has a later format.
        """
        with quietly():
            return cls(**read_solution(user_path(path)))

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
        return summary(self.frames, self.matches, self.chi2, self.dof, self.converged)

    def _repr_html_(self) -> str:
        return summary_html(self.frames, self.matches, self.chi2, self.dof, self.converged)
