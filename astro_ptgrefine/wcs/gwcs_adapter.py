"""A gwcs: applying it, and correcting it by one more step at the end of its pipeline."""

import copy
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import models
from gwcs import coordinate_frames

from ..core.sphere import Array, to_vectors
from .base import FrameWCS, powers_up_to, usable_points
from .gwcs_steps import fitted_step, rotation_step, with_step
from .skyframes import SkyFrame


class GwcsAdapter(FrameWCS):
    """An imaging gwcs. It carries no time of observation."""

    def __init__(self, wcs: Any, name: str) -> None:
        self.original, self.name, self.epoch = wcs, name, np.nan
        frame = wcs.output_frame
        try:
            if not isinstance(frame, coordinate_frames.CelestialFrame) or wcs.pixel_n_dim != 2:
                raise ValueError(
                    "it must take two pixel axes to a CelestialFrame, but it takes "
                    f"{wcs.pixel_n_dim} to a {type(frame).__name__}."
                )
            self.sky = SkyFrame(frame.reference_frame)
        except ValueError as error:
            raise ValueError(f"The WCS of {name} is not a usable celestial WCS: {error}") from None
        self._transform = wcs.forward_transform
        self._swapped = tuple(frame.axes_order) == (1, 0)
        self._units = [u.Unit(unit) for unit in frame.unit]  # in the order of the outputs
        self._box = None
        if wcs.pixel_bounds is not None:
            edges = [[u.Quantity(edge).value for edge in axis] for axis in wcs.pixel_bounds]
            self._box = np.array(edges, float).T
        self.bounds = self._box
        if self._box is None and wcs.pixel_shape is not None:
            self.bounds = np.array([(0, 0), wcs.pixel_shape]) - 0.5

    def _has_value(self, x: Array, y: Array) -> Any:
        if self._box is None:
            return super()._has_value(x, y)
        (left, bottom), (right, top) = self._box
        return (left <= x) & (x <= right) & (bottom <= y) & (y <= top)

    def _evaluate(self, x: Array, y: Array) -> Any:
        if self._transform.uses_quantity:
            x, y = (
                v * unit for v, unit in zip((x, y), self.original.input_frame.unit, strict=True)
            )
        with np.errstate(all="ignore"):
            return self._transform(x, y, with_bounding_box=False)

    def to_own(self, x: Array, y: Array) -> Array:
        outputs = zip(self._evaluate(x, y), self._units, strict=True)
        angles = [u.Quantity(values, unit).to_value(u.deg) for values, unit in outputs]
        return to_vectors(*(angles[::-1] if self._swapped else angles))

    def from_icrs(self, vectors: Array) -> tuple[Array, Array]:
        own = self.sky.from_icrs(np.reshape(vectors, (-1, 3)))
        pixel = self._solve_pixels(own, np.tile(self.extent().mean(axis=0), (len(own), 1)))
        return pixel[:, 0], pixel[:, 1]

    def copy(self) -> Any:
        return copy.deepcopy(self.original)

    def why_not_sip(self) -> str | None:
        return "it is a gwcs whose transforms have units" if self._unit is u.deg else None

    def require_sip(self) -> None:
        if reason := self.why_not_sip():
            raise ValueError(
                f"The WCS of {self.name} cannot carry a distortion: {reason}. Leave out distortion "
                "and try fit='affine', or start from WCS(wcs.to_fits_sip()), which has SIP."
            )

    def rotated(self, matrix: Array) -> Any:
        centre = self.to_own(*self.extent().mean(axis=0)[:, None])[0]
        centre = centre if np.isfinite(centre[0]) else np.eye(3)[0]
        return self._followed_by(rotation_step(matrix, centre, self._unit))

    def reshaped(self, x: Array, y: Array, vectors: Array, degree: int | None = None) -> Any:
        if degree is not None:
            self.require_sip()
        x, y, vectors = usable_points(x, y, vectors, len(powers_up_to(degree or 1)), self.name)
        before, after = self.to_own(x, y), self.sky.from_icrs(vectors)
        return self._followed_by(fitted_step(before, after, degree or 1, self._unit))

    @cached_property
    def _unit(self) -> Any:
        """That of the angles of a new step: degrees if the transform gives quantities, or 1."""
        return u.deg if isinstance(self._evaluate(*self.extent().T)[0], u.Quantity) else 1

    def _followed_by(self, step: Any) -> Any:
        """Append a step in longitude and latitude, suited to the order and units of the outputs."""
        if self._swapped:
            step = models.Mapping((1, 0)) | step | models.Mapping((1, 0))
        if self._unit is not u.deg and self._units != [u.deg, u.deg]:
            first, second = (models.Scale(unit.to(u.deg)) for unit in self._units)
            step = (first & second) | step | (first.inverse & second.inverse)
        return with_step(self.original, step)
