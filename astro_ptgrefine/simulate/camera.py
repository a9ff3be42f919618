"""A camera of square chips behind one gnomonic projection."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from astropy.wcs import WCS, Sip
from numpy.polynomial.polynomial import polyval2d

from ..core.arrays import Index
from ..core.sphere import Array, dot, east_north, normalized, to_angles

_CHIP_PITCH = 1.05  # in chip widths, which leaves a gap


@dataclass(frozen=True)
class Camera:
    """Where the chips lie in the focal plane, and how it is distorted.

    An exposure is a (3, 3) matrix whose columns are the step on the sky per focal-plane pixel in
    x, the same in y, and the boresight.
    """

    size: int
    axis: Array  # (chips, 2): the 0-based pixel of each chip on which the boresight falls
    sip: Array | None = None  # (2, degree + 1, degree + 1), about the boresight

    @classmethod
    def tiled(cls, size: int, chips: int) -> Self:
        along = (size - 1) / 2 - (np.arange(chips) - (chips - 1) / 2) * size * _CHIP_PITCH
        return cls(size, np.array([(x, y) for y in along for x in along]))

    @property
    def width(self) -> float:
        """Of the whole focal plane, in pixels."""
        return float(np.ptp(self.axis[:, 0]) + self.size)

    def distorted(self, rng: np.random.Generator, pixels: float, degree: int) -> Self:
        """The same camera with a random polynomial that moves no point more than ``pixels``."""
        order = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
        half = self.width / 2
        sip = rng.normal(size=(2, *order.shape)) * ((order >= 2) & (order <= degree)) / half**order
        u, v = np.meshgrid(*[np.linspace(-half, half, 21)] * 2)
        largest = np.hypot(*(polyval2d(u, v, terms) for terms in sip)).max()
        return type(self)(self.size, self.axis, sip * pixels / largest)

    def chip_centres(self, exposures: Array) -> Array:
        """The direction of every frame's middle, exposure after exposure."""
        plane = np.column_stack([(self.size - 1) / 2 - self.axis, np.ones(len(self.axis))])
        return normalized(np.einsum("eij,cj->eci", exposures, plane).reshape(-1, 3))

    def to_pixels(self, exposures: Array, frame: Index, vectors: Array) -> Array:
        """Where each direction falls in the frame that goes with it."""
        exposure, chip = np.divmod(frame, len(self.axis))
        ray = np.einsum("nij,nj->ni", np.linalg.inv(exposures)[exposure], vectors)
        ideal = ray[:, :2] / ray[:, 2:]
        plane = ideal
        if self.sip is not None:
            for _ in range(20):
                # The polynomial means nothing far outside the focal plane, and diverges there.
                u, v = np.clip(plane, -0.55 * self.width, 0.55 * self.width).T
                plane = ideal - np.column_stack([polyval2d(u, v, terms) for terms in self.sip])
        return plane + self.axis[chip]

    def make_wcs(self, exposures: Array) -> list[WCS]:
        """One WCS for each chip of each exposure."""
        boresight = exposures[:, :, 2]
        crval = np.column_stack(to_angles(boresight))
        steps = exposures[:, :, :2].transpose(0, 2, 1)
        cd = np.degrees(np.stack([dot(steps, a[:, None]) for a in east_north(boresight)], axis=1))
        templates = [self._template(axis + 1) for axis in self.axis]
        frames = []
        for pointing, matrix in zip(crval, cd, strict=True):
            for template in templates:
                wcs = template.deepcopy()
                wcs.wcs.crval, wcs.wcs.cd = pointing, matrix
                wcs.wcs.set()
                frames.append(wcs)
        return frames

    def _template(self, crpix: Array) -> WCS:
        wcs = WCS(naxis=2)
        suffix = "" if self.sip is None else "-SIP"
        wcs.wcs.ctype = [f"RA---TAN{suffix}", f"DEC--TAN{suffix}"]
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.crpix, wcs.wcs.radesys, wcs.wcs.lonpole = crpix, "ICRS", 180
        wcs.pixel_shape = (self.size, self.size)
        if self.sip is not None:
            wcs.sip = Sip(self.sip[0], self.sip[1], None, None, crpix)
        return wcs
