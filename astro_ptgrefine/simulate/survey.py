"""Plan a raster, fill its sky with stars and observe them."""

from itertools import pairwise

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..core.arrays import Index
from ..core.quiet import isolate_warnings
from ..core.sphere import Array, east_north, normalized, to_angles, to_vectors
from .camera import Camera
from .mosaic import SimulatedMosaic

_FAINTEST = 500.0  # counts
_COUNT_SLOPE = 0.8  # the number of stars brighter than a flux falls as this power of it


@isolate_warnings
def simulate_mosaic(
    nx: int,
    ny: int,
    *,
    seed: int = 0,
    centre: SkyCoord | None = None,
    overlap: float = 0.6,
    repeats: int = 1,
    dither: float = 0.03,
    roll: u.Quantity = 0 * u.deg,
    size: int = 256,
    pixel_scale: u.Quantity = 1.2 * u.arcsec,
    chips: int = 1,
    stars: float = 40,
    completeness: float = 0.95,
    cosmic_rays: float = 0,
    centroid_sigma: float = 0.12,
    references: float = 20,
    reference_sigma: u.Quantity = 60 * u.mas,
    pointing_sigma: u.Quantity = 0.85 * u.arcsec,
    twist_sigma: u.Quantity = 20 * u.arcsec,
    scale_sigma: float = 0,
    skew_sigma: float = 0,
    distortion: float = 0,
    distortion_degree: int = 3,
) -> SimulatedMosaic:
    """Simulate a raster of overlapping exposures whose headers have pointing errors.

    Parameters
    ----------
    nx, ny : int
        The number of pointings along each side of the raster.
    seed : int, optional
        The same seed and options give the same mosaic.
    centre : `~astropy.coordinates.SkyCoord`, optional
        The middle of the raster, anywhere on the sky. By default RA 150, Dec +40 degrees.
    overlap : float, optional
        The share of its width that an exposure has in common with the next.
    repeats : int, optional
        The number of exposures at each pointing.
    dither : float, optional
        The scatter of the exposures about the raster, per axis, in chip widths.
    roll : `~astropy.units.Quantity`, optional
        Each exposure is turned by a random angle up to this, either way.
    size : int, optional
        The width and height of a chip in pixels.
    pixel_scale : `~astropy.units.Quantity`, optional
        The angle that a pixel spans.
    chips : int, optional
        The camera has ``chips`` by ``chips`` detectors, each of which gives a frame.
    stars : float, optional
        The mean number of stars detected in a frame.
    completeness : float, optional
        The chance that a star within a frame is in its table.
    cosmic_rays : float, optional
        The mean number of false detections in a frame.
    centroid_sigma : float, optional
        The median centroid error per axis, in pixels. Brighter stars have smaller errors.
    references : float, optional
        The mean number of reference stars in a frame; they are the brightest. Zero for none.
    reference_sigma : `~astropy.units.Quantity`, optional
        The error of a reference position, per axis.
    pointing_sigma, twist_sigma : `~astropy.units.Quantity`, optional
        The error of each exposure's header: per axis, and about the boresight.
    scale_sigma, skew_sigma : float, optional
        The fractional error of each exposure's pixel scale, and of each of its two shears.
    distortion : float, optional
        The largest displacement, in pixels, of a polynomial distortion that all exposures share
        and that their headers lack.
    distortion_degree : int, optional
        The degree of that polynomial.

    Returns
    -------
    SimulatedMosaic

    Examples
    --------
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(3, 2, seed=1)
    >>> len(mosaic.catalogs), mosaic.catalogs[0].colnames
    (6, ['x', 'y', 'x_err', 'y_err', 'flux'])
    >>> print(mosaic.errors(mosaic.true_wcs).max())
    0.0 mas
    """
    _require(min(nx, ny, repeats, chips, size) >= 1, "nx, ny, repeats, chips and size", "1 or more")
    _require(overlap <= 1, "overlap", "at most 1")
    _require(0 < completeness <= 1, "completeness", "above 0 and at most 1")
    _require(distortion_degree >= 2, "distortion_degree", "2 or more")
    _require(abs(distortion) <= 0.03 * size, "distortion", "at most 3% of size")
    counts = (stars, references, cosmic_rays)
    _require(min(counts) >= 0, "stars, references and cosmic_rays", "0 or more")
    scale = _radians(pixel_scale, "pixel_scale")
    _require(0 < scale * size * chips < 1, "pixel_scale", "positive, for a field under 57 degrees")
    pointing = _radians(pointing_sigma, "pointing_sigma")
    twist, spin = _radians(twist_sigma, "twist_sigma"), _radians(roll, "roll")
    # Separate streams, so that changing one option leaves the rest of the scene as it was.
    plan, sky, optics, headers, seeing, listing = np.random.default_rng(seed).spawn(6)

    ideal = Camera.tiled(size, chips)
    camera = ideal.distorted(optics, distortion, distortion_degree) if distortion else ideal
    side, field = size * scale, camera.width * scale
    raster = np.array([(i, j) for j in range(ny) for i in range(nx)]) - [(nx - 1) / 2, (ny - 1) / 2]
    places = np.tile(raster * field * (1 - overlap), (repeats, 1))
    places += plan.normal(0, dither * side, places.shape)
    to_icrs = _raster_axes(centre)
    attitude = to_icrs @ _attitudes(places, plan.uniform(-spin, spin, len(places)))
    slips = headers.normal(size=(len(places), 3)) * [pointing, pointing, twist]
    optical = np.diag([-scale, scale, 1])  # east is to the left
    true = attitude @ optical
    stretch = _stretches(headers, len(places), scale_sigma, skew_sigma)
    believed = attitude @ Rotation.from_rotvec(slips).as_matrix() @ optical @ stretch

    per_frame = stars / completeness
    vectors = _scatter(sky, np.abs(places).max(axis=0) + field, per_frame / side**2) @ to_icrs.T
    flux = _FAINTEST * np.sort(1 - sky.random(len(vectors))) ** (-1 / _COUNT_SLOPE)
    frame, star, pixel = _in_view(camera, true, vectors, 0.8 * side)
    seen = seeing.random(len(star)) < completeness
    hits = seeing.poisson(cosmic_rays, len(true) * chips**2)
    catalogs, star_ids = _measure(
        seeing, frame[seen], star[seen], pixel[seen], flux, hits, size, centroid_sigma
    )

    listed = np.arange(round(len(vectors) * min(references / per_frame, 1)) if stars else 0)
    sigma = _radians(reference_sigma, "reference_sigma")
    return SimulatedMosaic(
        catalogs=catalogs,
        wcs=ideal.make_wcs(believed),
        true_wcs=camera.make_wcs(true),
        reference=_reference(listing, vectors[listed], sigma) if references else None,
        groups=np.repeat(np.arange(len(true)), chips**2),
        detectors=np.tile(np.arange(chips**2), len(true)),
        stars=QTable([*(to_angles(vectors) * u.deg), flux], names=["ra", "dec", "flux"]),
        star_ids=star_ids,
        reference_ids=listed,
    )


def _require(holds: bool, name: str, wanted: str) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}.")


def _radians(angle: u.Quantity, name: str) -> float:
    if not u.Quantity(angle).unit.is_equivalent(u.rad):
        raise u.UnitConversionError(f"{name} must be an angle with a unit, such as 2 * u.arcsec.")
    return float(u.Quantity(angle).to_value(u.rad))


def _raster_axes(centre: SkyCoord | None) -> Array:
    """The rotation that takes longitude and latitude zero to the middle of the raster."""
    lon, lat = (150, 40) if centre is None else (centre.icrs.ra.deg, centre.icrs.dec.deg)
    # Tilted, so that no test passes only because north is up.
    return Rotation.from_euler("xyz", [20, -lat, lon], degrees=True).as_matrix()


def _attitudes(places: Array, rolls: Array) -> Array:
    """For each exposure, the columns sideways, up and boresight."""
    boresight = to_vectors(*np.degrees(places.T))
    level = np.stack([*east_north(boresight), boresight], axis=-1)
    return level @ Rotation.from_rotvec(np.outer(rolls, [0, 0, 1])).as_matrix()


def _stretches(rng: np.random.Generator, count: int, scale: float, skew: float) -> Array:
    grow, plus, cross = rng.normal(size=(3, count)) * [[scale], [skew], [skew]]
    stretch = np.tile(np.eye(3), (count, 1, 1))
    stretch[:, :2, :2] += np.array([[grow + plus, cross], [cross, grow - plus]]).T
    return stretch


def _scatter(rng: np.random.Generator, reach: Array, density: float) -> Array:
    """Directions spread evenly out to a longitude and a latitude either side of zero."""
    lon, height = min(reach[0], np.pi), np.sin(min(reach[1], np.pi / 2))
    along, up = rng.uniform(-1, 1, (2, round(density * 4 * lon * height)))
    return to_vectors(np.degrees(along * lon), np.degrees(np.arcsin(up * height)))


def _in_view(
    camera: Camera, exposures: Array, vectors: Array, radius: float
) -> tuple[Index, Index, Array]:
    """The frame, star and pixel of every star on every chip."""
    centres = KDTree(camera.chip_centres(exposures))
    near = centres.sparse_distance_matrix(KDTree(vectors), radius, output_type="ndarray")
    frame, star = np.divmod(np.sort(near["i"] * len(vectors) + near["j"]), max(len(vectors), 1))
    pixel = camera.to_pixels(exposures, frame, vectors[star])
    inside = np.all((pixel > 1) & (pixel < camera.size - 2), axis=1)
    return frame[inside], star[inside], pixel[inside]


def _measure(
    rng: np.random.Generator,
    frame: Index,
    star: Index,
    pixel: Array,
    star_flux: Array,
    hits: Index,
    size: int,
    median_sigma: float,
) -> tuple[list[Table], list[Index]]:
    """Noisy tables in random row order, with ``hits`` false rows in each, and their stars."""
    false = int(hits.sum())
    frame = np.concatenate([frame, np.repeat(np.arange(len(hits)), hits)])
    false_flux = _FAINTEST * (1 - rng.random(false)) ** (-1 / _COUNT_SLOPE)
    flux = np.concatenate([star_flux[star], false_flux])
    star = np.concatenate([star, np.full(false, -1)])
    pixel = np.concatenate([pixel, rng.uniform(1, size - 2, (false, 2))])

    # Sky noise rules the faint stars, and a floor of 0.4 times the median the bright ones.
    median_flux = _FAINTEST * 2 ** (1 / _COUNT_SLOPE)
    sigma = median_sigma * np.sqrt(0.16 + 0.84 * (median_flux / flux) ** 1.5)
    x, y = pixel.T + rng.normal(size=(2, len(flux))) * sigma
    flux = rng.normal(flux, np.hypot(0.08 * _FAINTEST, 0.01 * flux))
    order = np.argsort(frame + rng.random(len(frame)) / 2)
    columns = {"x": x, "y": y, "x_err": sigma, "y_err": sigma, "flux": flux}
    table = Table({name: values[order] for name, values in columns.items()}, copy=False)
    ends = np.searchsorted(frame[order], np.arange(len(hits) + 1)).tolist()
    return [table[a:b] for a, b in pairwise(ends)], np.split(star[order], ends[1:-1])


def _reference(rng: np.random.Generator, vectors: Array, sigma: float) -> QTable:
    ra, dec = to_angles(normalized(vectors + rng.normal(0, sigma, vectors.shape))) * u.deg
    error = (np.full(len(vectors), sigma) * u.rad).to(u.mas)
    return QTable({"ra": ra, "dec": dec, "ra_err": error, "dec_err": error})
