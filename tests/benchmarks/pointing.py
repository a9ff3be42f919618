"""Speed, memory and accuracy of refine_pointing, beside tweakwcs and SCAMP if installed.

Each scene runs in a process of its own, so that its peak memory can be told.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import astropy.units as u
import numpy as np
import peers
from astropy.table import Table

from astro_ptgrefine import refine_pointing
from astro_ptgrefine.simulate import simulate_mosaic

STACK = {"nx": 1, "ny": 1, "repeats": 2000, "roll": 180 * u.deg}
HUBBLE = {
    "size": 4096,
    "pixel_scale": 50 * u.mas,
    "centroid_sigma": 0.08,
    "reference_sigma": 2 * u.mas,
    "pointing_sigma": 0.3 * u.arcsec,
    "stars": 100,
    "references": 3,
}


def survey_with_stack():
    """A 1,000-frame raster in which one frame was taken 2,000 times more."""
    mosaic, rng = simulate_mosaic(40, 25), np.random.default_rng(0)
    stars, true = mosaic.stars, mosaic.true_wcs[500]
    catalogs, wcs, truth = list(mosaic.catalogs), list(mosaic.wcs), list(mosaic.true_wcs)
    for _ in range(2000):
        dithered = true.deepcopy()
        dithered.wcs.crval += rng.normal(0, 10 / 3600, 2)
        xy = np.array(dithered.world_to_pixel_values(stars["ra"].value, stars["dec"].value))
        xy = xy[:, (np.abs(xy - 127.5) < 126).all(axis=0)]
        xy += rng.normal(0, 0.12, xy.shape)
        catalogs.append(Table([*xy, *np.full_like(xy, 0.12)], names=["x", "y", "x_err", "y_err"]))
        truth.append(dithered.deepcopy())
        dithered.wcs.crval += rng.normal(0, 0.85 / 3600, 2)
        wcs.append(dithered)
    return replace(mosaic, catalogs=catalogs, wcs=wcs, true_wcs=truth)


SCENES = {
    "raster": lambda: simulate_mosaic(40, 25),
    "survey-10k": lambda: simulate_mosaic(100, 100),
    "stack": lambda: simulate_mosaic(**STACK, **HUBBLE),
    "raster+stack": survey_with_stack,
    "apart": lambda: simulate_mosaic(20, 10, overlap=-1.5),
    "rich": lambda: simulate_mosaic(2, 2, size=4096, stars=50_000, references=5000),
    "survey-100k": lambda: simulate_mosaic(400, 250),
}


def ours(mosaic):
    result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
    assert np.isfinite(result.frames["ra_err"]).all()
    return result.wcs


def tweakwcs(mosaic):
    """Told the size of the pointing errors, which this package is not. So is SCAMP."""
    stars = mosaic.reference["ra"].value, mosaic.reference["dec"].value
    return peers.tweakwcs(mosaic.catalogs, mosaic.wcs, stars, radius=5, tolerance=1.5)


def scamp(mosaic):
    return peers.scamp(mosaic.catalogs, mosaic.wcs, mosaic.reference, radius=3.5 * u.arcsec)


def measure(scene, method):
    mosaic = SCENES[scene]()
    start = time.perf_counter()
    solved = method(mosaic)
    seconds = getattr(solved, "seconds", time.perf_counter() - start)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return len(solved), np.sqrt(np.mean(mosaic.errors(solved) ** 2)).value, seconds, gigabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=list(SCENES), help=", ".join(SCENES))
    runs = [(scene, ours) for scene in parser.parse_args().scenes]
    if ("raster", ours) in runs:
        runs[1:1] = [("raster", peer) for peer in (tweakwcs, scamp) if peers.has(peer.__name__)]
    print(f"{'scene':14}{'method':10}{'frames':>8}{'rms mas':>9}{'seconds':>9}{'peak GB':>9}")
    for scene, method in runs:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(measure, scene, method).result()
        print(f"{scene:14}{method.__name__:10}" + "{:8}{:9.1f}{:9.2f}{:9.2f}".format(*figures))


if __name__ == "__main__":
    main()
