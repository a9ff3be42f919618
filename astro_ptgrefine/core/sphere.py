"""Geometry on the unit sphere. Directions are unit vectors along the last axis."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

ARCSEC = np.pi / 648_000


def to_vectors(lon: ArrayLike, lat: ArrayLike) -> Array:
    """Unit vectors from longitudes and latitudes in degrees."""
    lon, lat = np.radians(lon, dtype=float), np.radians(lat, dtype=float)
    cos_lat = np.cos(lat)
    return np.stack([cos_lat * np.cos(lon), cos_lat * np.sin(lon), np.sin(lat)], axis=-1)


def to_angles(vectors: Array) -> tuple[Array, Array]:
    """Longitudes and latitudes in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def norm(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))


def normalized(vectors: Array) -> Array:
    return vectors / norm(vectors)[..., None]


def east_north(vectors: Array) -> tuple[Array, Array]:
    """The local axes. At a pole they are those of longitude zero."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    cos_lat = np.sqrt(x * x + y * y)
    at_pole = cos_lat == 0
    cos_lon, sin_lon = (x + at_pole) / (cos_lat + at_pole), y / (cos_lat + at_pole)
    east = np.stack([-sin_lon, cos_lon, np.zeros_like(z)], axis=-1)
    return east, np.stack([-z * cos_lon, -z * sin_lon, cos_lat], axis=-1)
