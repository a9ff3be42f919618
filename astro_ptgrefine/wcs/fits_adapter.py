"""A FITS WCS: applying it and rotating it.

A FITS WCS projects pixels onto a native sphere, and turns that sphere onto the sky (Calabretta &
Greisen 2002, A&A 395, 1077). A correction changes only the turn, so it is exact for every
projection and distortion when it goes into CRVAL, LONPOLE and LATPOLE. Many programs ignore
LONPOLE, so the twist goes into the CD or PC matrix instead wherever that is exact too.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from astropy.wcs import WCS

from ..core.sphere import Array, norm, to_angles, to_vectors
from .base import FrameWCS, pixel_grid
from .fits_parts import clone, plane_rotation, set_sky_matrix, sky_matrix
from .reading import last_line
from .skyframes import fits_sky_frame
from .times import wcsprm_epoch

_ROUND_PROJECTIONS = {"TAN", "SIN", "STG", "ARC", "ZEA", "ZPN", "AIR"}
# Offsets from CRPIX, for frames of any size, at which a hidden distortion would show.
_PROBES = np.array([[7.3, 3.1], [-410.0, 270.0], [2900.0, 3700.0], [31000.0, -23000.0]])
EXACT = 5e-11  # radians: 0.01 mas


class FitsAdapter(FrameWCS):
    """Works on a private copy, since even a transform may alter a WCS."""

    def __init__(self, wcs: WCS, name: str) -> None:
        self.original, self.name = wcs, name
        try:
            self._inspect(self.whole)
        except (ValueError, MemoryError) as error:  # wcslib reports some bad values as the latter
            reason = last_line(error) + "."
            raise ValueError(f"The WCS of {name} is not a usable celestial WCS: {reason}") from None

    def _inspect(self, wcs: WCS) -> None:
        prm = wcs.wcs
        self.axes = lng, lat = [prm.lng, prm.lat]
        if min(lng, lat) < 0:
            raise ValueError(
                f"its CTYPE is {list(prm.ctype)}, where a pair such as RA---TAN and DEC--TAN is "
                "needed. For a first WCS from identified stars, see fit_wcs."
            )
        self.order = slice(None, None, 1 if lng < lat else -1)  # to and from (longitude, latitude)
        self.degrees: Any = 1.0  # per unit of longitude and of latitude
        if getattr(wcs, "_preserve_units", False):
            self.degrees = np.array([prm.cunit[axis].to("deg") for axis in self.axes])
        ctype, equinox = prm.ctype[lng], prm.equinox
        self.projection = ctype[5:8]
        self.sky = fits_sky_frame(ctype[:4], prm.radesys, None if math.isnan(equinox) else equinox)
        self.epoch = wcsprm_epoch(prm)
        self.matrix = sky_matrix(self.plane.wcs)
        (a, b), (c, d) = self.matrix.tolist()
        if not abs(a * d - b * c) > 0 or math.isnan(sum(prm.crval.tolist() + prm.crpix.tolist())):
            raise ValueError("its CD matrix is singular, or CD, CRVAL or CRPIX is not a number.")
        self.bounds = None
        shape = wcs.pixel_shape
        if shape is not None and len(shape) > max(lng, lat):
            width, height = shape[min(lng, lat)] or 0, shape[max(lng, lat)] or 0
            # A header that was saved without its image often claims a single pixel.
            if width > 1 and height > 1:
                self.bounds = np.array([[-0.5, -0.5], [width - 0.5, height - 0.5]])

    def release(self) -> None:
        """Drop the private copy. It is made again on demand."""
        vars(self).pop("whole", None)
        vars(self).pop("plane", None)

    @cached_property
    def whole(self) -> WCS:
        wcs = clone(self.original)
        wcs.wcs.set()
        return wcs

    @cached_property
    def plane(self) -> WCS:
        """The two celestial axes."""
        wcs = self.whole
        return wcs if wcs.wcs.naxis == 2 else wcs.sub([axis + 1 for axis in sorted(self.axes)])

    def extent(self) -> Array:
        if self.bounds is not None:
            return self.bounds
        return np.array([[-0.5, -0.5], np.clip(2 * self.plane.wcs.crpix, 100, 4096)])

    def own_angles(self, pixel: Array) -> Array:
        """(n, 2): the longitude and latitude in degrees, of (n, 2) finite pixels."""
        return self.plane.all_pix2world(pixel, 0)[:, self.order] * self.degrees

    def to_own(self, x: Array, y: Array) -> Array:
        return to_vectors(*self.own_angles(np.column_stack([x, y])).T)

    def from_icrs(self, vectors: Array) -> tuple[Array, Array]:
        own = self.sky.from_icrs(np.reshape(vectors, (-1, 3)))
        pixel = np.full((len(own), 2), np.nan)
        known = np.isfinite(own).all(axis=1)
        if known.any():
            world = (np.column_stack(to_angles(own[known])) / self.degrees)[:, self.order]
            pixel[known] = self.plane.wcs.s2p(np.ascontiguousarray(world), 0)["pixcrd"]
            if self.plane.has_distortion:
                pixel = self._solve_pixels(own, pixel)
        return pixel[:, 0], pixel[:, 1]

    def copy(self) -> WCS:
        return clone(self.original)

    def rotated(self, matrix: Array) -> WCS:
        return rotate_fits([self], matrix[None])[0]

    def fiducial(self) -> Array:
        """CRVAL as a unit vector."""
        return to_vectors(*self.whole.wcs.crval[self.axes] * self.degrees)

    def why_not_sip(self) -> str | None:
        if self.whole.wcs.naxis != 2:
            return f"it has {self.whole.wcs.naxis} axes. Give its .celestial part"
        if self.projection != "TAN":
            return f"its projection is {self.projection}, and SIP needs TAN"
        if not twist_fits_matrix([self])[0]:
            return "it has a distortion of another kind (TPV, TNX or a plate solution)"
        return None

    def require_sip(self) -> None:
        if reason := self.why_not_sip():
            raise ValueError(
                f"The WCS of {self.name} cannot carry SIP distortion: {reason}. Leave out "
                "distortion and try fit='affine', or start from a plain TAN WCS."
            )

    def reshaped(self, x: Array, y: Array, vectors: Array, degree: int | None = None) -> WCS:
        from .fits_fitting import fit_linear, fit_sip  # which builds on this module

        if degree is None:
            return fit_linear(self, x, y, vectors)
        self.require_sip()
        return fit_sip(self, x, y, vectors, degree)


def twist_fits_matrix(adapters: Sequence[FitsAdapter]) -> Any:
    """For each WCS, whether turning its CD matrix turns the sky rigidly about CRVAL."""
    # Astropy does not tell of TPV, TNX or plate distortion, so look for its effect.
    found = np.array([a.plane.wcs.p2s(_PROBES + a.plane.wcs.crpix, 1)["imgcrd"] for a in adapters])
    linear = _PROBES @ np.array([a.matrix for a in adapters]).transpose(0, 2, 1)
    distorted = (norm(found - linear) > 1e-11 * norm(linear)).any(axis=1)
    return ~distorted & np.isfinite(found[:, 0, 0]) & [_is_round(a) for a in adapters]


def _is_round(adapter: FitsAdapter) -> bool:
    for axis, index, value in adapter.whole.wcs.get_pv():
        if axis - 1 == adapter.axes[0]:
            if (index, value) not in ((0, 0), (1, 0), (2, 90)) and index not in (3, 4):
                return False
        elif axis - 1 == adapter.axes[1] and value and adapter.projection == "SIN":
            return False
    return adapter.projection in _ROUND_PROJECTIONS


def rotate_fits(adapters: Sequence[FitsAdapter], matrices: Array) -> list[WCS]:
    """New WCS objects, each followed by a rotation of its own celestial frame."""
    if not adapters:
        return []
    euler = np.radians([a.plane.wcs.cel.euler[:3] for a in adapters])
    native = matrices @ _tilt(euler[:, 0], euler[:, 1]) @ _about_z(np.pi - euler[:, 2])
    poles = np.column_stack(to_angles(native[:, :, 2]))
    # What is left once the pole is in place. This holds even where its longitude is arbitrary.
    rest = _tilt(np.radians(poles[:, 0]), np.radians(90 - poles[:, 1])).transpose(0, 2, 1) @ native
    lonpoles = np.pi - np.arctan2(rest[:, 1, 0], rest[:, 0, 0])
    sense = np.array([a.order.step for a in adapters])
    twisted = plane_rotation(sense * (euler[:, 2] - lonpoles)) @ [a.matrix for a in adapters]

    results = []
    for i, (adapter, in_matrix) in enumerate(
        zip(adapters, twist_fits_matrix(adapters), strict=True)
    ):
        if in_matrix:
            wcs = adapter.whole  # handed over, to save a copy
            adapter.release()
            set_sky_matrix(wcs.wcs, twisted[i])
            set_pointing(wcs.wcs, adapter, poles[i], wcs.wcs.lonpole, poles[i, 1])
        else:
            wcs = _with_new_pole(adapter, matrices[i], poles[i], math.degrees(lonpoles[i]))
        results.append(wcs)
    return results


def _with_new_pole(adapter: FitsAdapter, matrix: Array, pole: Array, lonpole: float) -> WCS:
    wcs, old = clone(adapter.whole), adapter.whole.wcs
    if old.cel.theta0 == 90:
        set_pointing(wcs.wcs, adapter, pole, lonpole, pole[1])
        return wcs
    crval = to_angles(matrix @ adapter.fiducial())
    set_pointing(wcs.wcs, adapter, np.array(crval), lonpole, pole[1])
    if old.cel.offset or _is_rotated(wcs, adapter, matrix):
        return wcs
    # With CRVAL very near a pole, these three no longer fix the turn to full precision. The
    # standard's remedy is to make CRVAL that of the native pole (PVi_1 = 0, PVi_2 = 90).
    wcs, axis = clone(adapter.whole), adapter.axes[0] + 1
    kept = [pv for pv in old.get_pv() if pv[:2] not in ((axis, 1), (axis, 2))]
    wcs.wcs.set_pv([*kept, (axis, 1, 0.0), (axis, 2, 90.0)])
    set_pointing(wcs.wcs, adapter, pole, lonpole, pole[1])
    return wcs


def _is_rotated(wcs: WCS, adapter: FitsAdapter, matrix: Array) -> bool:
    grid = pixel_grid(adapter.extent(), 5)
    try:
        found = FitsAdapter(wcs, adapter.name).to_own(*grid)
    except ValueError:
        return False
    return not (norm(found - adapter.to_own(*grid) @ matrix.T) > EXACT).any()


def set_pointing(
    prm: Any, adapter: FitsAdapter, crval: Array, lonpole: float, latpole: float
) -> None:
    values = prm.crval.copy()
    values[adapter.axes] = crval / adapter.degrees
    prm.crval, prm.lonpole, prm.latpole = values, lonpole, latpole
    if cards := prm.get_pv():
        # These two, where present, override LONPOLE and LATPOLE.
        aliases = {(adapter.axes[0] + 1, 3): lonpole, (adapter.axes[0] + 1, 4): latpole}
        prm.set_pv([(i, m, aliases.get((i, m), value)) for i, m, value in cards])


def _about_z(angle: Array) -> Array:
    matrices = np.tile(np.eye(3), (len(angle), 1, 1))
    matrices[:, :2, :2] = plane_rotation(angle)
    return matrices


def _tilt(longitude: Array, colatitude: Array) -> Array:
    """The rotations that carry the z axis down a meridian to the given points."""
    about_y = np.tile(np.eye(3), (len(colatitude), 1, 1))
    about_y[:, ::2, ::2] = plane_rotation(-colatitude)
    return _about_z(longitude) @ about_y
