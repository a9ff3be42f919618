"""A simulated mosaic, and the truth to judge a refinement by."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..core.arrays import Index
from ..core.quiet import isolate_warnings
from ..core.sphere import Array, norm, to_angles, to_vectors
from ..inputs.kinds import WCSLike
from .pixels import draw_stars


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedMosaic:
    """What `simulate_mosaic` returns. Every list has one item for each frame.

    Attributes
    ----------
    catalogs : list of `~astropy.table.Table`
        The detections: ``x``, ``y`` (0-based), ``x_err``, ``y_err`` and ``flux``.
    wcs : list of `~astropy.wcs.WCS`
        The WCS as the headers have it, with its errors.
    true_wcs : list of `~astropy.wcs.WCS`
        The WCS that a perfect refinement would give.
    reference : `~astropy.table.QTable` or None
        The reference stars: ``ra``, ``dec``, ``ra_err`` and ``dec_err``.
    groups, detectors : `~numpy.ndarray`
        The exposure and the chip that each frame comes from.
    stars : `~astropy.table.QTable`
        The true ``ra``, ``dec`` and ``flux`` of every star, brightest first.
    star_ids : list of `~numpy.ndarray`
        For each detection, its row in ``stars``, or -1 for a cosmic ray.
    reference_ids : `~numpy.ndarray`
        For each reference star, its row in ``stars``.
    """

    catalogs: list[Table]
    wcs: list[WCS]
    true_wcs: list[WCS]
    reference: QTable | None
    groups: Index
    detectors: Index
    stars: QTable
    star_ids: list[Index]
    reference_ids: Index

    def __repr__(self) -> str:
        return f"<SimulatedMosaic of {len(self.wcs)} frames and {len(self.stars)} stars>"

    @isolate_warnings
    def errors(self, wcs: Sequence[WCSLike | None], *, relative: bool = False) -> u.Quantity:
        """How far each frame's WCS is from the truth.

        Parameters
        ----------
        wcs : list of WCS
            One for each frame, in ICRS. None gives NaN.
        relative : bool, optional
            First take out the rotation common to all frames, which a refinement without a
            reference cannot know.

        Returns
        -------
        `~astropy.units.Quantity`
            For each frame, the root mean square distance over a grid that covers it.

        Examples
        --------
        >>> from astro_ptgrefine import refine_pointing
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> mosaic = simulate_mosaic(2, 2)
        >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
        >>> bool(mosaic.errors(result.wcs).mean() < mosaic.errors(mosaic.wcs).mean() / 5)
        True
        """
        if len(wcs) != len(self.wcs):
            raise ValueError(f"Got {len(wcs)} WCS for {len(self.wcs)} frames. Give one for each.")
        # Gauss-Legendre nodes give the mean over the whole area from few points.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        size = self.wcs[0].pixel_shape[0]
        x, y = (np.reshape(np.meshgrid(nodes, nodes), (2, -1)) * size + size - 1) / 2
        true, found = (
            np.array([_directions(w, x, y) for w in frames]) for frames in (self.true_wcs, wcs)
        )
        known = np.isfinite(found[..., 0])
        if relative and known.any():
            found[known] = _turned_onto(found[known], true[known])
        mean_square = norm(found - true) ** 2 @ np.outer(weights, weights).ravel() / 4
        return (np.sqrt(mean_square) * u.rad).to(u.mas)

    @isolate_warnings
    def render(
        self, *, fwhm: float = 2.5, background: float = 100, seed: int = 0
    ) -> list[fits.PrimaryHDU]:
        """Draw the frames as images in electrons, with photon noise.

        Every star is drawn at its true place, whether or not ``catalogs`` has it, and every
        cosmic ray as one pixel. The headers hold ``wcs``, errors and all.

        Parameters
        ----------
        fwhm : float, optional
            The width of the Gaussian stars in pixels, before the pixels sample them.
        background : float, optional
            The level of the sky. The faintest stars have 500 electrons.
        seed : int, optional
            The seed of the noise.

        Returns
        -------
        list of `~astropy.io.fits.PrimaryHDU`

        Examples
        --------
        >>> from astro_ptgrefine.simulate import simulate_mosaic
        >>> [hdu.data.shape for hdu in simulate_mosaic(2, 1, size=128).render()]
        [(128, 128), (128, 128)]
        """
        if not (fwhm > 0 and background >= 0):
            raise ValueError("fwhm must be positive, and background 0 or more.")
        rng = np.random.default_rng(seed)
        tree = KDTree(to_vectors(self.stars["ra"].value, self.stars["dec"].value))
        flux = np.asarray(self.stars["flux"])
        hdus = []
        for index, true in enumerate(self.true_wcs):
            edges = np.array([(true.pixel_shape[0] - 1) / 2, -2 * fwhm])
            middle, corner = _directions(true, edges, edges)
            near = np.array(tree.query_ball_point(middle, 1.05 * norm(corner - middle)), np.intp)
            x, y = true.all_world2pix(*to_angles(tree.data[near]), 0, tolerance=1e-6, quiet=True)
            light = background + draw_stars(true.array_shape, x, y, flux[near], fwhm)
            image = rng.poisson(light).astype(np.float32)
            hits = self.catalogs[index][self.star_ids[index] < 0]
            at = (np.clip(np.rint(hits[axis]), 0, len(image) - 1).astype(int) for axis in "yx")
            np.add.at(image, tuple(at), hits["flux"])
            hdus.append(fits.PrimaryHDU(image, self._header(index)))
        return hdus

    def _header(self, index: int) -> fits.Header:
        header = self.wcs[index].to_header()
        header["BUNIT"] = "electron"
        header["DETECTOR"] = f"chip{self.detectors[index]}"
        return header


def _directions(wcs: Any, x: Array, y: Array) -> Array:
    if wcs is None:
        return np.full((len(x), 3), np.nan)
    return to_vectors(*wcs.pixel_to_world_values(x, y))


def _turned_onto(found: Array, true: Array) -> Array:
    """An SVD finds a large turn, and Gauss-Newton steps the twist that it loses in a tiny field."""
    left, _, right = np.linalg.svd(found.reshape(-1, 3).T @ true.reshape(-1, 3))
    left[:, 2] *= np.linalg.det(left @ right)
    found = found @ left @ right
    for _ in range(3):
        design = np.cross(np.eye(3)[:, None], found).reshape(3, -1).T
        turn = np.linalg.lstsq(design, (true - found).ravel())[0]
        found = Rotation.from_rotvec(turn).apply(found)
    return found
