"""How often a frame whose sources have nothing to do with the sky is refined.

The limit is 1 in 1,000, and the script fails if any scene is over it. In a scene that is "mixed",
only some frames are unrelated, so that the good ones vouch for them. The time is that of the
whole run, simulation included, over the unrelated frames.
"""

import argparse
import itertools
import sys
import time
import warnings

import astropy.units as u
import numpy as np

from astro_ptgrefine import refine_pointing
from astro_ptgrefine.simulate import simulate_mosaic

LIMIT = 1e-3
SPARSE = {"nx": 20, "ny": 10, "overlap": 0.2, "stars": 6, "references": 5}
RASTER = {"nx": 20, "ny": 10}
CROWDED = {"nx": 5, "ny": 5, "size": 1024, "stars": 500, "references": 150}


def uniform(rng, count, size):
    return rng.uniform(0, size - 1, (2, count))


def clustered(rng, count, size):
    return (size / 2 + size / 40 * rng.standard_t(2, (2, count))) % (size - 1)


def doubles(rng, count, size):
    """Each source has a companion about a pixel away."""
    places = np.repeat(uniform(rng, -(-count // 2), size), 2, axis=1)[:, :count]
    return places + rng.normal(0, 0.5, places.shape)


# The mosaic, every how manyth frame is unrelated, where its sources lie, and the options.
SCENES = {
    "sparse": (SPARSE, 1, uniform, {}),
    "sparse-mixed": (SPARSE, 5, uniform, {}),
    "sparse-radius": (SPARSE, 1, uniform, {"search_radius": 4 * u.arcsec}),
    "sparse-prior": (SPARSE, 5, uniform, {"pointing_sigma": 0.85 * u.arcsec}),
    "raster": (RASTER, 1, uniform, {}),
    "raster-mixed": (RASTER, 5, uniform, {}),
    "clusters": (RASTER | {"stars": 150, "references": 0}, 1, clustered, {}),
    "doubles": (RASTER | {"stars": 20, "references": 0}, 1, doubles, {}),
    "crowded": (CROWDED, 1, uniform, {}),
    "crowded-mixed": (CROWDED, 2, uniform, {}),
}


def false_matches(name, seed, **changes):
    """The number of unrelated frames that are refined, and the number that there are."""
    scene, every, places, options = SCENES[name]
    mosaic, rng = simulate_mosaic(seed=seed, **scene | changes), np.random.default_rng([seed, 1])
    unrelated, catalogs = rng.permutation(len(mosaic.wcs))[::every], list(mosaic.catalogs)
    for i in unrelated:
        table = catalogs[i] = catalogs[i].copy()
        table["x"], table["y"] = places(rng, len(table), scene.get("size", 256))
    with warnings.catch_warnings(action="ignore"):
        result = refine_pointing(catalogs, mosaic.wcs, mosaic.reference, **options)
    return int(result.frames["refined"][unrelated].sum()), unrelated.size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(SCENES), help=", ".join(SCENES))
    parser.add_argument("--frames", type=int, default=2000, help="unrelated ones, for each scene")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    args, over = parser.parse_args(), False
    for name in args.scenes:
        counts, seeds = np.zeros(2, int), itertools.count(args.seed)
        start = time.perf_counter()
        while counts[1] < args.frames:
            counts += false_matches(name, next(seeds))
        each = (time.perf_counter() - start) / counts[1]
        print(f"{name:15}{counts[0]:4} of {counts[1]} refined, {each:.3f} s each", flush=True)
        over |= counts[0] > LIMIT * counts[1]
    sys.exit(int(over))


if __name__ == "__main__":
    main()
