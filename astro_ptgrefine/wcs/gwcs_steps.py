"""The step that a correction adds at the end of a gwcs: making it, adding it and taking it out."""

import copy
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import models
from gwcs import WCS, coordinate_frames

from ..core.sphere import Array, east_north, normalized, to_angles
from .base import best_rotation, monomials, powers_up_to, tangent_plane
from .skyframes import UNREFINED_FRAME

STEP_NAME = "pointing_refinement"
_MORE_FOR_INVERSE = 2  # degrees, with which the inverse of a small bend is as good as exact


def rotation_step(matrix: Array, centre: Array, unit: Any = 1, in_plane: Any = None) -> Any:
    """From longitude and latitude in degrees to the same, rotated by ``matrix``.

    Before that, the model ``in_plane`` acts on the tangent plane at ``centre``.
    """
    # Going by way of the frame's own centre keeps the angles well defined for any rotation.
    east, north = east_north(moved := matrix @ centre)
    old_north = matrix @ east_north(centre)[1]
    lonpole = 180 + np.degrees(np.arctan2(old_north @ east, old_north @ north))
    step = models.RotateCelestial2Native(*np.array([*to_angles(centre), 180]) * unit)
    if in_plane is not None:
        step |= models.Sky2Pix_TAN() | in_plane | models.Pix2Sky_TAN()
    return step | models.RotateNative2Celestial(*np.array([*to_angles(moved), lonpole]) * unit)


def fitted_step(before: Array, after: Array, degree: int, unit: Any = 1) -> Any:
    """The step of this ``degree`` that best takes (n, 3) unit vectors to others; 0 is rigid."""
    matrix, centre = best_rotation(before, after), normalized(before.mean(axis=0))
    if not degree:
        return rotation_step(matrix, centre, unit)
    start, end = (np.degrees(tangent_plane(v, centre).T) for v in (before, after @ matrix))
    if degree == 1:
        terms = np.linalg.lstsq(np.column_stack([start, np.ones(len(start))]), end)[0].T
        in_plane = models.AffineTransformation2D(terms[:, :2] * unit, terms[:, 2] * unit)
    else:
        in_plane = _polynomials(start, end, degree)
        in_plane.inverse = _polynomials(end, start, degree + _MORE_FOR_INVERSE)
    return rotation_step(matrix, centre, unit, in_plane)


def _polynomials(start: Array, end: Array, degree: int) -> Any:
    size, powers = np.abs(start).max(), powers_up_to(degree)
    terms = np.linalg.lstsq(monomials(start / size, powers), end)[0]
    terms /= size ** powers.sum(axis=1, keepdims=True)
    names = [f"c{p}_{q}" for p, q in powers]
    x, y = (models.Polynomial2D(degree, **dict(zip(names, axis, strict=True))) for axis in terms.T)
    return models.Mapping((0, 1, 0, 1)) | x & y


def with_step(wcs: Any, step: Any) -> Any:
    """A copy. Its last frame keeps its name, so code which asks for "world" gets the new sky."""
    wcs = copy.deepcopy(wcs)
    world, count = wcs.output_frame, 1
    while f"{world.name}_unrefined{count}" in wcs.available_frames:
        count += 1
    unrefined = copy.deepcopy(world)
    unrefined.name, step.name = f"{world.name}_unrefined{count}", STEP_NAME
    wcs.insert_frame(unrefined, step, world)
    return wcs


def with_sky_step(wcs: Any, step: Any) -> Any:
    """The same for a grism or a cube, whose first two outputs are ICRS degrees."""
    sky = next(iter(getattr(wcs.output_frame, "frames", [wcs.output_frame])))
    last = wcs.pipeline[-2].transform
    if not (
        isinstance(sky, coordinate_frames.CelestialFrame)
        and (sky.reference_frame.name, tuple(sky.axes_order)) == ("icrs", (0, 1))
        and tuple(sky.unit) == (u.deg, u.deg)
        and not (last.uses_quantity and last.param_names)
    ):
        raise ValueError("its first two outputs are not plain ICRS degrees")
    others = last.n_outputs - 2
    return with_step(wcs, step & models.Identity(others) if others else step)


def without_steps(wcs: Any) -> Any:
    """The gwcs from before any refinement; None if it has had none."""
    steps = [step for step in wcs.pipeline if not re.fullmatch(UNREFINED_FRAME, step.frame_name)]
    if len(steps) == len(wcs.pipeline):
        return None
    first = WCS(copy.deepcopy([(step.frame, step.transform) for step in steps]), name=wcs.name)
    first.pixel_shape = wcs.pixel_shape
    return first
