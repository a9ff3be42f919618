"""Mosaics taken over years, of stars that move."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.table import QTable
from astropy.time import Time

from astro_ptgrefine.simulate import SimulatedMosaic, simulate_mosaic

YEARS = (2017.2, 2017.7, 2019.4, 2021.9, 2022.3, 2025.1)
CAMERA = {
    "size": 2048,
    "pixel_scale": 0.1 * u.arcsec,
    "centroid_sigma": 0.03,
    "pointing_sigma": 0.5 * u.arcsec,
    "reference_sigma": 0.1 * u.mas,
    "stars": 100,
    "references": 12,
}
FIELD = [(1.0, (-3, 2), 6, 1)]  # of each population: its share, drift, spread and parallax
CLUSTER = [(1.0, (20, -45), 1, 7)]


@dataclass(frozen=True)
class Epochs:
    mosaic: SimulatedMosaic  # its stars are at 2016.0
    truth: np.ndarray  # (stars, 3): pmra, pmdec and parallax, in mas
    years: np.ndarray  # of each frame


def whole_objects(sky, catalog):
    """(stars,): the object that has all the detections of each star and no others, or else -1."""
    star, found = np.concatenate(sky.mosaic.star_ids), np.asarray(catalog.detections["object_id"])
    (stars, objects), shared = np.unique(
        [star[star >= 0], found[star >= 0]], axis=1, return_counts=True
    )
    is_whole = (shared == np.bincount(star[star >= 0])[stars]) & (
        shared == np.bincount(found)[objects]
    )
    result = np.full(len(sky.truth), -1)
    result[stars[is_whole]] = objects[is_whole]
    return result


def well_seen(sky):
    """The stars that were detected at most of the dates, and at two or more."""
    seen = np.zeros((len(sky.truth) + 1, np.unique(sky.years).size), bool)
    for ids, date in zip(
        sky.mosaic.star_ids, np.unique(sky.years, return_inverse=True)[1], strict=True
    ):
        seen[ids, date] = True
    return np.flatnonzero(seen[:-1].sum(axis=1) >= max(2, 0.7 * seen.shape[1]))


def pulls(sky, catalog):
    """(n, 3): true over reported error of the motions and parallaxes of whole, well-seen stars."""
    stars, objects = well_seen(sky), whole_objects(sky, catalog)
    stars = stars[objects[stars] >= 0]
    rows, names = catalog.objects[objects[stars]], ("pmra", "pmdec", "parallax")
    value, error = (np.array([rows[name + end].value for name in names]).T for end in ("", "_err"))
    return (value - sky.truth[stars]) / error


def earth(years):
    time = Time(years, format="jyear", scale="tdb")
    return get_body_barycentric("earth", time).xyz.to_value(u.au).T


def seen_at(sky, truth, year, observer):
    """Stars at 2016.0, as seen from a place in au. This is geometry, with nothing linearised."""
    moved = sky.spherical_offsets_by(*truth[:, :2].T * (year - 2016) * u.mas)
    towards = moved.cartesian.xyz.value.T - (truth[:, 2:] * u.mas).to_value(u.rad) * observer
    return SkyCoord(*towards.T, representation_type="cartesian").spherical


def moving_mosaic(
    seed, populations=FIELD, years=YEARS, *, nx=1, ny=1, fast=0.03, observer=earth, **scene
):
    """One exposure of each pointing in each year. The reference stars are of the field."""
    mosaic = simulate_mosaic(nx, ny, repeats=len(years), seed=seed, **CAMERA | scene)
    rng, n = np.random.default_rng([seed, 2]), len(mosaic.stars)
    share, drift, spread, distance = map(np.array, zip(*populations, strict=True))
    kind = rng.choice(len(share), n, p=share)
    truth = np.column_stack(
        [rng.normal(drift[kind], spread[kind, None]), distance[kind] * rng.uniform(0.8, 1.2, n)]
    )
    is_fast = rng.random(n) < fast
    truth[is_fast] = np.column_stack([rng.normal(0, 300, (n, 2)), rng.uniform(20, 100, n)])[is_fast]
    listed = mosaic.reference_ids
    truth[listed] = np.column_stack([rng.normal(0, 6, (n, 2)), rng.exponential(2, n)])[listed]

    dates = np.repeat(years, nx * ny)[mosaic.groups]
    places, catalogs = observer(dates), [table.copy() for table in mosaic.catalogs]
    for i, (table, wcs, ids) in enumerate(
        zip(catalogs, mosaic.true_wcs, mosaic.star_ids, strict=True)
    ):
        sky = SkyCoord(*wcs.pixel_to_world_values(table["x"], table["y"]), unit="deg")
        now = seen_at(sky, truth[ids] * (ids >= 0)[:, None], dates[i], places[i])
        table["x"], table["y"] = wcs.world_to_pixel_values(now.lon.deg, now.lat.deg)
        wcs.wcs.mjdobs = mosaic.wcs[i].wcs.mjdobs = Time(dates[i], format="jyear").mjd
    reference = None if mosaic.reference is None else QTable(mosaic.reference)
    if reference is not None:
        measured = rng.normal(truth[listed], 0.1).T
        units = {"pmra": u.mas / u.yr, "pmdec": u.mas / u.yr, "parallax": u.mas}
        for values, (name, unit) in zip(measured, units.items(), strict=True):
            reference[name], reference[f"{name}_err"] = values * unit, 0.1 * unit
        reference["ref_epoch"] = 2016.0
    return Epochs(replace(mosaic, catalogs=catalogs, reference=reference), truth, dates)
