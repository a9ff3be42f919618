"""A gwcs: applying it, and correcting it by one more step at the end of its pipeline."""

import copy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import models
from gwcs import coordinate_frames

from ..core.sphere import Array, east_north, normalized, to_angles, to_vectors
from .base import FrameWCS, best_rotation, tangent_plane, usable_points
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

    def require_sip(self) -> None:
        raise ValueError(
            f"The WCS of {self.name} cannot carry SIP distortion: it is a gwcs. Leave out "
            "distortion and try fit='affine', or start from WCS(wcs.to_fits_sip())."
        )

    def rotated(self, matrix: Array) -> Any:
        centre = self.to_own(*self.extent().mean(axis=0)[:, None])[0]
        return self._followed_by(matrix, centre if np.isfinite(centre[0]) else np.eye(3)[0])

    def reshaped(self, x: Array, y: Array, vectors: Array, degree: int | None = None) -> Any:
        if degree is not None:
            self.require_sip()
        x, y, vectors = usable_points(x, y, vectors, 3, self.name)
        before, after = self.to_own(x, y), self.sky.from_icrs(vectors)
        matrix, centre = best_rotation(before, after), normalized(before.mean(axis=0))
        start, end = (np.degrees(tangent_plane(v, centre).T) for v in (before, after @ matrix))
        terms = np.linalg.lstsq(np.column_stack([start, np.ones(len(start))]), end)[0]
        return self._followed_by(matrix, centre, terms.T)

    def _followed_by(self, matrix: Array, centre: Array, affine: Array | None = None) -> Any:
        """Append an ``affine`` map (2, 3) of the tangent plane at ``centre``, then a rotation."""
        with_units = isinstance(self._evaluate(*self.extent().T)[0], u.Quantity)
        unit = u.deg if with_units else 1
        # Going by way of the frame's own centre keeps the angles well defined for any rotation.
        east, north = east_north(moved := matrix @ centre)
        old_north = matrix @ east_north(centre)[1]
        lonpole = 180 + np.degrees(np.arctan2(old_north @ east, old_north @ north))
        step = models.RotateCelestial2Native(*np.array([*to_angles(centre), 180]) * unit)
        if affine is not None:
            linear = models.AffineTransformation2D(affine[:, :2], affine[:, 2])
            if with_units:
                plain = (linear.matrix.value * unit, linear.translation.value * unit)
                linear = models.AffineTransformation2D(*plain)
            step |= models.Sky2Pix_TAN() | linear | models.Pix2Sky_TAN()
        step |= models.RotateNative2Celestial(*np.array([*to_angles(moved), lonpole]) * unit)
        if self._swapped:
            step = models.Mapping((1, 0)) | step | models.Mapping((1, 0))
        if not with_units and self._units != [u.deg, u.deg]:
            first, second = (models.Scale(unit.to(u.deg)) for unit in self._units)
            step = (first & second) | step | (first.inverse & second.inverse)
        step.name = "pointing_refinement"
        return self._with_step(step)

    def _with_step(self, step: Any) -> Any:
        """The last frame keeps its name, so that code which asks for "world" gets the new sky."""
        wcs = self.copy()
        world, count = wcs.output_frame, 1
        while f"{world.name}_unrefined{count}" in wcs.available_frames:
            count += 1
        unrefined = coordinate_frames.CelestialFrame(
            axes_order=world.axes_order,
            reference_frame=world.reference_frame,
            unit=self._units[::-1] if self._swapped else self._units,
            name=f"{world.name}_unrefined{count}",
        )
        wcs.insert_frame(unrefined, step, world)
        return wcs
