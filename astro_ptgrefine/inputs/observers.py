"""The place of the observer for each frame, which parallaxes need."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, BaseRepresentation, SkyCoord

from ..core.sphere import Array
from ..wcs.observers import earth_and_sun, header_observer
from .frames import Observations

_NEAREST, _FURTHEST = 0.02, 1000  # au from the barycentre: just outside the Sun, and past any probe


def read_observers(observer: Any, observations: Observations) -> Array:
    """(frames, 3): as given, or else as each table's ``meta`` says, or else the Earth.

    Positions are in au from the barycentre, and NaN for a frame that has no date.
    """
    epoch = observations.frames.epoch
    position = given_observers(observer, epoch.size)
    for i in np.flatnonzero(np.isnan(position[:, 0]) & np.isfinite(epoch)).tolist():
        if meta := observations.tables[i].meta:
            position[i] = header_observer(meta, epoch[i])
    on_earth = ~np.isfinite(position).all(axis=1)
    position[on_earth] = earth_and_sun(epoch[on_earth])[0]
    position[np.isnan(epoch)] = np.nan
    return position


def given_observers(observer: Any, n_frames: int) -> Array:
    """(frames, 3): the ``observer`` option, checked. NaN where it says nothing."""
    if observer is None:
        return np.full((n_frames, 3), np.nan)
    if isinstance(observer, SkyCoord | BaseCoordinateFrame):
        observer = SkyCoord(observer).icrs.cartesian
    if isinstance(observer, BaseRepresentation):
        observer = observer.to_cartesian().get_xyz(xyz_axis=-1)
    is_length = isinstance(observer, u.Quantity) and observer.unit.is_equivalent(u.au)
    if not is_length or observer.shape not in ((3,), (1, 3), (n_frames, 3)):
        raise ValueError(
            "observer must be a position from the barycentre, such as [0.2, -0.9, -0.4] * u.au or "
            f"a SkyCoord with a distance: one for all frames, or one for each of the {n_frames}; "
            f"got {observer!r}."
        )
    position = np.array(np.broadcast_to(observer.to_value(u.au), (n_frames, 3)), float)
    distance = np.linalg.norm(position, axis=1)
    if (wrong := (distance < _NEAREST) | (distance > _FURTHEST)).any():
        raise ValueError(
            f"observer puts frame {wrong.argmax()} at {distance[wrong][0]:.3g} au from the "
            "barycentre. Check its unit. For a position from the Earth, give a SkyCoord in GCRS."
        )
    position[np.isnan(distance)] = np.nan
    return position
