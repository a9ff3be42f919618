"""Ways to spoil a simulated mosaic, and to judge a result against its truth."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table, vstack

from astro_ptgrefine import refine_pointing
from astro_ptgrefine.simulate import simulate_mosaic


def refine(mosaic, **options):
    return refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference, **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def centres(wcs):
    middles = [w.pixel_to_world_values(*(np.array(w.pixel_shape) - 1) / 2) for w in wcs]
    return SkyCoord(*np.array(middles).T, unit="deg")


def z_scores(mosaic, result):
    """True error over reported error, east and north, for the refined frames."""
    east, north = centres(mosaic.true_wcs).spherical_offsets_to(centres(result.wcs))
    done = np.asarray(result.frames["refined"])
    pairs = [(east, result.frames["ra_err"]), (north, result.frames["dec_err"])]
    return np.array([(offset[done] / error[done]).to_value(u.one) for offset, error in pairs])


def assert_right(mosaic, result, mas=150, frames=slice(None)):
    """These frames are refined and near the truth, and no error bar is far too small."""
    assert result.frames["refined"][frames].all()
    relative = mosaic.reference is None
    done = result.frames["refined"]
    wcs = [w if ok else None for w, ok in zip(result.wcs, done, strict=True)]
    assert mosaic.errors(wcs, relative=relative)[frames].max() < mas * u.mas
    if not relative:
        assert np.abs(z_scores(mosaic, result)).max() < 5


def with_own_offset(result):
    """The chips that were given an offset of their own."""
    assert result.frames["refined"].all()
    return [i for i, status in enumerate(result.frames["status"]) if "offset of its own" in status]


def as_if_left_alone(result, frames):
    """So that frames whose sources were displaced on purpose are not judged by the old truth."""
    table = result.frames.copy()
    table["refined"][frames] = False
    return replace(result, frames=table)


def nudged(wcs, dx=0, dy=0, twist=0):
    """Off by some pixels, and by some degrees about the reference pixel."""
    wcs = wcs.deepcopy()
    wcs.wcs.crval = np.ravel(wcs.wcs_pix2world([wcs.wcs.crpix + np.array([dx, dy])], 1))
    cos, sin = np.cos(np.radians(twist)), np.sin(np.radians(twist))
    wcs.wcs.cd = wcs.wcs.cd @ [[cos, -sin], [sin, cos]]
    wcs.wcs.set()
    return wcs


def with_frames(mosaic, name, changes):
    """The mosaic with some items of one of its lists replaced."""
    items = [changes.get(i, item) for i, item in enumerate(getattr(mosaic, name))]
    return replace(mosaic, **{name: items})


def with_tables(mosaic, change):
    return replace(mosaic, catalogs=[change(table.copy()) for table in mosaic.catalogs])


def with_rows(table, x, y, flux, error=0.1):
    n = len(x)
    extra = {"x": x, "y": y, "x_err": np.full(n, error), "y_err": np.full(n, error)}
    return vstack([table, Table({**extra, "flux": np.broadcast_to(flux, n)})])


def scattered(table, rng, size=256):
    """The same sources, at places that have nothing to do with the sky."""
    table["x"], table["y"] = rng.uniform(0, size - 1, (2, len(table)))
    return table


def joined(*mosaics):
    lists = {
        name: [item for mosaic in mosaics for item in getattr(mosaic, name)]
        for name in ("catalogs", "wcs", "true_wcs", "star_ids")
    }
    references = [m.reference for m in mosaics if m.reference is not None]
    return replace(mosaics[0], **lists, reference=vstack(references) if references else None)


def true_matches(mosaic):
    """The table of matches that the true identities give."""
    lists = dict(enumerate(mosaic.star_ids))
    if mosaic.reference is not None:
        lists[-1] = mosaic.reference_ids
    rows = [
        (star, frame, row)
        for frame, stars in lists.items()
        for row, star in enumerate(stars)
        if star >= 0
    ]
    return Table(np.array(rows), names=["star", "frame", "row"])


def stack(repeats, seed, dither=8, **scene):
    """Exposures of one field, dithered by about this many pixels."""
    return simulate_mosaic(1, 1, repeats=repeats, seed=seed, dither=dither / 256, **scene)


def with_things(mosaic, places, rng, flux=1e5, error=0.05):
    """More sources. ``places(i)`` tells where frame i sees them, in the true pixels of frame 0."""
    catalogs = []
    for i, (table, wcs) in enumerate(zip(mosaic.catalogs, mosaic.true_wcs, strict=True)):
        sky = mosaic.true_wcs[0].pixel_to_world_values(*places(i))
        xy = rng.normal(wcs.world_to_pixel_values(*sky), error)
        on = (np.abs(xy - 127.5) < 126).all(axis=0)
        catalogs.append(with_rows(table, *xy[:, on], np.broadcast_to(flux, on.size)[on], error))
    return replace(mosaic, catalogs=catalogs)


def with_comet(mosaic, pieces, rng, speed=(4.0, -1.5)):
    """Bright pieces that move together, by this many pixels from each frame to the next."""
    start = rng.normal(120, 25, (2, pieces))
    return with_things(mosaic, lambda i: start + i * np.array(speed)[:, None], rng)


def assert_right_or_left_alone(mosaic, result, mas=300):
    done = np.asarray(result.frames["refined"])
    if done.any():
        assert_right(mosaic, result, mas=mas, frames=done)
    return done


def with_reference(mosaic, pixels):
    """With reference stars at these true pixels of frame 0."""
    ra, dec = mosaic.true_wcs[0].pixel_to_world_values(*pixels) * u.deg
    error = np.full(len(ra), 10) * u.mas
    return replace(
        mosaic, reference=QTable([ra, dec, error, error], names=["ra", "dec", "ra_err", "dec_err"])
    )


def at_offsets(offsets, seed, rng):
    """Exposures of one field, dithered by exactly these pixels."""
    one = simulate_mosaic(1, 1, seed=seed, references=0)
    (base,), stars = one.true_wcs, SkyCoord(one.stars["ra"], one.stars["dec"])
    true, catalogs = [nudged(base, *offset) for offset in offsets], []
    for wcs in true:
        xy = np.array(wcs.world_to_pixel(stars))
        xy = rng.normal(xy[:, (np.abs(xy - 127.5) < 126).all(axis=0)], 0.1)
        catalogs.append(with_rows(one.catalogs[0][:0], *xy, flux=1e3))
    wrong = [nudged(wcs, *rng.normal(0, 0.7, 2)) for wcs in true]
    return replace(one, catalogs=catalogs, wcs=wrong, true_wcs=true)
