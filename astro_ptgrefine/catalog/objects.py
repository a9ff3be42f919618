"""The table of objects: what the detections of each one add up to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from ..core.arrays import Index, Mask, Rows
from ..core.sphere import ARCSEC, Array, dot, east_north, normalized, to_angles
from .bayes import Points, log_bayes, squared_distance

# Keeps a needle-thin error ellipse invertible.
_MAX_CORRELATION = 0.999


@dataclass(frozen=True)
class Members(Rows):
    """The detections that have an object."""

    object_id: Index
    frame: Index
    vector: Array
    ellipse: Array  # the best estimate; NaN if there is none
    matching_variance: Array
    flux: Array
    usable: Mask

    def trusted(self) -> "Members":
        """Without the flagged detections of objects that have others."""
        return self.take(
            self.usable | (np.bincount(self.object_id, self.usable) == 0)[self.object_id]
        )


def fitting_ellipses(members: Members) -> Array:
    """(n, 3): the errors to weigh by, with a guess for those that are not known."""
    guess = members.matching_variance[:, None] * [1, 1, 0]
    ee, nn, en = np.where(np.isfinite(members.ellipse[:, :1]), members.ellipse, guess).T
    limit = _MAX_CORRELATION * np.sqrt(ee * nn)
    return np.column_stack([ee, nn, np.clip(en, -limit, limit)])


def mean_positions(members: Members) -> tuple[Array, Array]:
    """Each object's position, and its east and north variances."""
    ids = members.object_id
    rough = Points(members.vector, 1 / members.matching_variance, np.ones(ids.size)).merged(ids)
    east, north = east_north(normalized(rough.vector))
    offset = members.vector - rough.vector.take(ids, 0)
    de, dn = dot(offset, east.take(ids, 0)), dot(offset, north.take(ids, 0))

    ee, nn, en = fitting_ellipses(members).T
    a, b, c = np.array([nn, ee, -en]) / (ee * nn - en * en)
    a, b, c, pull_e, pull_n = (
        np.bincount(ids, v) for v in (a, b, c, a * de + c * dn, c * de + b * dn)
    )
    step = east * (b * pull_e - c * pull_n)[:, None] + north * (a * pull_n - c * pull_e)[:, None]
    determinant = (a * b - c * c)[:, None]
    variance = np.column_stack([b, a]) / determinant
    variance[np.bincount(ids, np.isfinite(members.ellipse[:, 0])) == 0] = np.nan
    return normalized(rough.vector + step / determinant), variance


def position_columns(
    members: Members, vectors: Array, variance: Array, n_parameters: Index | int = 2
) -> dict[str, Any]:
    ids = members.object_id
    ra, dec = to_angles(vectors)
    points = Points(members.vector, 1 / members.matching_variance, np.ones(ids.size))
    distance2 = squared_distance(members.vector, vectors.take(ids, 0))
    count = np.bincount(ids)
    return {
        "ra": ra << u.deg,
        "dec": dec << u.deg,
        "ra_err": np.sqrt(variance[:, 0]) / ARCSEC << u.arcsec,
        "dec_err": np.sqrt(variance[:, 1]) / ARCSEC << u.arcsec,
        "scatter": np.sqrt(_ratio(np.bincount(ids, distance2), count - n_parameters / 2)) / ARCSEC
        << u.arcsec,
        "n_detections": count,
        "n_frames": count.copy(),
        "log_bayes": log_bayes(points, ids),
    }


def time_columns(members: Members, mjd: Array, objects: int) -> dict[str, Any]:
    first, last = np.full((2, objects), np.nan)
    np.fmin.at(first, members.object_id, mjd[members.frame])
    np.fmax.at(last, members.object_id, mjd[members.frame])
    return {"first_mjd": first, "last_mjd": last}


def flux_columns(
    members: Members, filters: Sequence[str], factors: Array, units: dict[str, Any], objects: int
) -> dict[str, Any]:
    """Mean, standard deviation and number of the fluxes in each filter.

    ``factors`` bring each frame's fluxes to the unit of its filter.
    """
    columns = {}
    labels, band = np.unique(filters, return_inverse=True)
    fluxes = members.flux * factors[members.frame]
    for code, label in enumerate(labels.tolist()):
        suffix, unit = _suffix(label), units.get(label)
        rows = (band[members.frame] == code) & np.isfinite(fluxes)
        ids, flux = members.object_id[rows], fluxes[rows]
        count = np.bincount(ids, minlength=objects)
        mean = _ratio(np.bincount(ids, flux, objects), count)
        scatter = np.sqrt(_ratio(np.bincount(ids, (flux - mean[ids]) ** 2, objects), count - 1))
        columns[f"flux{suffix}"] = mean if unit is None else mean << unit
        columns[f"flux_scatter{suffix}"] = scatter if unit is None else scatter << unit
        columns[f"n_flux{suffix}"] = count.astype(np.int32)
    return columns


def _suffix(label: str) -> str:
    """A filter's ending for column names: in ASCII, and unlike that of any other filter."""
    escaped = re.sub(r"[^ -$&-~]|^s(?=catter)", lambda m: f"%{m[0].encode().hex()}", label)
    return f"_{escaped}" if label else ""


def _ratio(total: Any, count: Any) -> Array:
    return total / np.where(count > 0, count, np.nan)
