"""The position, proper motion and parallax of each object, by plain weighted least squares."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import highest, total
from ...core.sphere import Array, dot, east_north, normalized
from ...core.tracks import (
    FASTEST_MOTION,
    MAS,
    MOTION,
    N_PARAMETERS,
    PARALLAX,
    as_matrices,
    parallax_factors,
    times,
    track_design,
    track_equations,
)
from ..objects import Members, fitting_ellipses

# A parallax is fitted if the observer strays from a steady motion by this many au, as an rms. Less
# would make its error over ten times that of the mean position.
_LEAST_BASELINE = 0.1
# A parallax that cannot be fitted passes in part for motion. It is taken to be about this, or this
# many years of the motion, as for a star that crosses at 50 km/s.
_USUAL_PARALLAX, _PARALLAX_PER_MOTION = 1 * MAS, 0.1


class Astrometry(NamedTuple):
    """Parameters are east, north, the two motions and the parallax, as in core/tracks.py."""

    vector: Array  # (objects, 3): at `epoch`, and from the barycentre if the parallax is fitted
    epoch: Array  # (objects,): the weighted mean date, or NaN
    value: Array  # (objects, 5): zero where not fitted
    variance: Array  # (objects, 5): NaN if no detection has a known error
    is_fitted: Mask  # (objects, 5)
    influence: Array  # (members, 5, 2): of each one's offsets on the parameters of its object

    def steps(self, object_id: Index, epoch: Array, observer: Array) -> Array:
        """(n, 3): how far these objects have moved at (n,) dates, as (n, 3) observers see them."""
        east, north = east_north(self.vector[object_id])
        years = np.nan_to_num(epoch - self.epoch[object_id])
        design = track_design(years, parallax_factors(np.nan_to_num(observer), east, north))
        offset = times(design[:, :, 2:], self.value[object_id, 2:])
        return offset[:, :1] * east + offset[:, 1:] * north

    def columns(self) -> dict[str, Any]:
        value, error = (
            np.where(self.is_fitted, values, np.nan) / MAS
            for values in (self.value, np.sqrt(self.variance))
        )
        columns: dict[str, Any] = {}
        for k, name in enumerate(("pmra", "pmdec", "parallax"), 2):
            unit = u.mas if k == PARALLAX else u.mas / u.yr
            columns |= {name: value[:, k] << unit, f"{name}_err": error[:, k] << unit}
        return columns | {"ref_epoch": self.epoch}


def fit_astrometry(members: Members, epoch: Array, observer: Array) -> Astrometry:
    """Five parameters where the dates allow, or else four, or else the position alone.

    Parameters
    ----------
    epoch : (members,) ndarray
        A detection with no date counts only for an object that has no others.
    observer : (members, 3) ndarray
    """
    ids, count = members.object_id, members.object_id.max(initial=-1) + 1
    is_dated = np.isfinite(epoch)
    has_date = total(ids, is_dated) > 0
    weight = np.linalg.inv(as_matrices(fitting_ellipses(members))).astype(float, copy=False)
    weight *= (is_dated | ~has_date[ids])[:, None, None]
    share = np.einsum("nii->n", weight)
    share /= total(ids, share)[ids]
    first = highest(ids, np.where(is_dated, epoch, -np.inf), count)  # keeps equal dates exact
    years = np.where(is_dated, epoch - np.where(has_date, first, 0)[ids], 0)
    middle = total(ids, share * years)

    origin = normalized(total(ids, share[:, None] * members.vector).reshape(-1, 3))
    east, north = east_north(origin)
    offset = np.column_stack([dot(members.vector - origin[ids], a[ids]) for a in (east, north)])
    factors = parallax_factors(np.nan_to_num(observer), east[ids], north[ids])
    design = track_design(years - middle[ids], factors)
    normal, rhs = track_equations(ids, design, weight @ design, offset, count)

    is_fitted = _what_dates_allow(normal)
    covariance = _inverse_of(normal, is_fitted)
    value = times(covariance, rhs)
    variance = np.einsum("nii->ni", covariance).copy()
    leak = times(covariance, normal[:, :, PARALLAX])[:, MOTION] * ~is_fitted[:, PARALLAX, None]
    usual = _USUAL_PARALLAX**2 + _PARALLAX_PER_MOTION**2 * dot(value[:, MOTION], value[:, MOTION])
    variance[:, MOTION] += leak**2 * usual[:, None]
    variance[total(ids, np.isfinite(members.ellipse[:, 0])) == 0] = np.nan
    return Astrometry(
        normalized(origin + value[:, :1] * east + value[:, 1:2] * north),
        np.where(has_date, first + middle, np.nan),
        value,
        variance,
        is_fitted,
        covariance[ids] @ design.transpose(0, 2, 1) @ weight,
    )


def _what_dates_allow(normal: Array) -> Mask:
    """(objects, 5). A motion is fitted if its error is under the fastest that is sought."""
    is_fitted = np.zeros((len(normal), N_PARAMETERS), bool)
    is_fitted[:, :2] = True
    is_fitted[:, MOTION] = (np.minimum(normal[:, 2, 2], normal[:, 3, 3]) > FASTEST_MOTION**-2)[
        :, None
    ]
    cross = normal[:, :, PARALLAX]
    left = cross[:, PARALLAX] - dot(cross, times(_inverse_of(normal, is_fitted), cross))
    weight = (normal[:, 0, 0] + normal[:, 1, 1]) / 2
    is_fitted[:, PARALLAX] = is_fitted[:, 2] & (left > _LEAST_BASELINE**2 * weight)
    return is_fitted


def _inverse_of(normal: Array, is_fitted: Mask) -> Array:
    """(objects, 5, 5): the covariance of the parameters that are fitted, and zero for the rest."""
    both = is_fitted[:, :, None] & is_fitted[:, None]
    filler = np.eye(N_PARAMETERS) * normal[:, :1, :1]
    return np.linalg.inv(np.where(both, normal, filler)) * both
