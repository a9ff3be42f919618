"""Scenes with several troubles at once, and a judge that looks at the whole of each frame."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import Table

from astro_ptgrefine.simulate import SimulatedMosaic, simulate_mosaic
from tests.end_to_end.scenes import nudged, refine, with_rows

LAYOUTS = {
    "single": {"nx": 1, "ny": 1},
    "series": {"nx": 1, "ny": 1, "repeats": 4},
    "raster": {"nx": 2, "ny": 2},
    "chips": {"nx": 1, "ny": 1, "repeats": 2, "chips": 2},
}


@dataclass(frozen=True)
class Scene:
    """A mosaic whose pixel z, as x + iy, shows what its true WCS has at ``ideal(z)``."""

    mosaic: SimulatedMosaic
    ideal: Callable = lambda z: z

    def refine(self, **options):
        with warnings.catch_warnings(action="ignore"):
            return refine(self.mosaic, groups=self.mosaic.groups, **options)

    def misses(self, result, frame, z=None):
        """Return how many pixels a frame's new WCS is off at each z; by default, on a grid."""
        true = self.mosaic.true_wcs[frame]
        if z is None:
            steps = np.linspace(0, true.pixel_shape[0] - 1, 11)
            z = (steps + 1j * steps[:, None]).ravel()
        x, y = true.world_to_pixel(result.wcs[frame].pixel_to_world(z.real, z.imag))
        return np.abs(x + 1j * y - self.ideal(z))

    def stated(self, result, frame):
        """Return the frame's ``max_err`` in pixels."""
        pixel = np.sqrt(abs(np.linalg.det(self.mosaic.true_wcs[frame].pixel_scale_matrix))) * u.deg
        return (result.frames["max_err"][frame] / pixel).to_value(u.one)


def seen_through(mosaic, ideal):
    """Return the scene in which the optics have moved the sources, and the headers do not know."""
    catalogs = []
    for table in mosaic.catalogs:
        z = wanted = np.asarray(table["x"] + 1j * table["y"])
        for _ in range(50):
            z = z + (wanted - ideal(z)) / 2
        table, size = table.copy(), mosaic.true_wcs[0].pixel_shape[0]
        table["x"], table["y"] = z.real, z.imag
        is_seen = (np.abs(ideal(z) - wanted) < 1e-3) & (np.minimum(z.real, z.imag) > 0)
        catalogs.append(table[is_seen & (np.maximum(z.real, z.imag) < size - 1)])
    return Scene(replace(mosaic, catalogs=catalogs), ideal)


def lens(size, pixels):
    """Return the ``ideal`` of a radial distortion of so many pixels at the corners."""
    middle = (size - 1) / 2 * (1 + 1j)
    return lambda z: z + pixels * (z - middle) * np.abs(z - middle) ** 2 / abs(middle) ** 3


def with_headers(scene, matrix=((1, 0), (0, 1)), **nudge):
    """Return the scene with every header nudged, and its axes multiplied by a matrix."""
    wcs = [nudged(one, **nudge) for one in scene.mosaic.wcs]
    for one in wcs:
        one.wcs.cd = one.wcs.cd @ matrix
        one.wcs.set()
    return replace(scene, mosaic=replace(scene.mosaic, wcs=wcs))


def random_scene(seed, run):
    """Return a scene with a reference and troubles drawn at random, and a line that names them."""
    rng = np.random.default_rng([seed, run, 7])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def maybe(chance, low, high):
        return round(between(low, high) * rng.choice([-1, 1]) * (rng.random() < chance), 4)

    layout, size, stars = rng.choice(list(LAYOUTS)), 2 ** rng.integers(9, 13), between(30, 300)
    troubles = {
        "scale": maybe(0.4, 0.002, 0.2),
        "oblong": maybe(0.2, 0.002, 0.03),
        "roll": maybe(0.3, 0.3, 180),
        "slew": maybe(0.2, 0.05, 0.4),
        "barrel": maybe(0.4, 0.0005, 0.015),
        "false": abs(maybe(0.4, 0.2, 8)),
        "no errors": rng.random() < 0.4,
        "one side": rng.random() < 0.15,
    }
    mosaic = simulate_mosaic(
        **LAYOUTS[layout],
        seed=int(rng.integers(2**31)),
        size=int(size),
        stars=stars,
        references=between(15, stars),
        centroid_sigma=between(0.02, 0.2),
        reference_sigma=25 * u.mas,
    )
    reference = mosaic.reference
    reference["mag"] = -2.5 * np.log10(mosaic.stars["flux"][mosaic.reference_ids])
    if troubles["one side"]:
        reference = reference[reference["dec"] < np.median(reference["dec"])]
    scene = seen_through(mosaic, lens(size, troubles["barrel"] * size))
    catalogs = []
    for table in scene.mosaic.catalogs:
        count = int(troubles["false"] * stars)
        false = *rng.uniform(0, size - 1, (2, count)), rng.choice(table["flux"], count)
        table = with_rows(table, *false)
        catalogs.append(Table(table["x", "y", "flux"]) if troubles["no errors"] else table)
    scene = replace(scene, mosaic=replace(scene.mosaic, catalogs=catalogs, reference=reference))
    matrix = (1 + troubles["scale"]) * np.diag([1 + troubles["oblong"], 1])
    scene = with_headers(scene, matrix, dx=troubles["slew"] * size, twist=troubles["roll"])
    named = (f"{name}={value}" for name, value in troubles.items() if value)
    return scene, f"{layout} of {size} pixels and {stars:.0f} stars: " + ", ".join(named)


def judge(scene):
    """Return the true and the stated worst error of each frame, in pixels; NaN if not refined."""
    result = scene.refine()
    errors = np.full((len(result.wcs), 2), np.nan)
    for frame in np.flatnonzero(result.frames["refined"]):
        errors[frame] = scene.misses(result, frame).max(), scene.stated(result, frame)
    return errors


def are_wrong(errors):
    """Return the frames that are off by over a pixel, and by over six times their stated error."""
    return errors[:, 0] > np.maximum(1, 6 * errors[:, 1])
