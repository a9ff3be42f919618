"""The errors of refine_pointing against the statistical limit, and against its own error bars.

The limit is plain least squares, given the true matches and the true spread of the pointings. The
tests hold that to a dense solution of their own.
"""

import argparse
import sys
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from astro_ptgrefine.simulate import simulate_mosaic

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.end_to_end.scenes import refine, rms, true_matches, z_scores

SPREAD = {"pointing_sigma": 0.85 * u.arcsec, "twist_sigma": 20 * u.arcsec}
RASTER = {"nx": 12, "ny": 12}
SCENES = {
    "A raster of 1,000 frames": {"nx": 40, "ny": 25},
    "One reference star to two frames": RASTER | {"references": 0.5},
    "No reference": RASTER | {"references": 0},
    "Over a pole": RASTER | {"centre": SkyCoord(0, 90, unit="deg")},
    "A strip of 300 frames": {"nx": 300, "ny": 1},
    "Six stars a frame, 20% overlap": RASTER | {"stars": 6, "references": 5, "overlap": 0.2},
    "Four chips of twelve stars": {"nx": 6, "ny": 6, "chips": 2, "stars": 12, "references": 4},
}


def one_run(scene, seed):
    """The share that is refined, their error, that of the limit, and their errors in sigmas."""
    mosaic = simulate_mosaic(seed=seed, **scene, **SPREAD)
    result = refine(mosaic, groups=mosaic.groups)
    known = {"matches": true_matches(mosaic), "robust": False, **SPREAD}
    best, done = refine(mosaic, groups=mosaic.groups, **known), result.frames["refined"]
    relative, errors = mosaic.reference is None, []
    for solved in (result, best):
        wcs = [one if is_done else None for one, is_done in zip(solved.wcs, done, strict=True)]
        errors.append(rms(mosaic.errors(wcs, relative=relative)[done].to_value(u.mas)))
    return done.mean(), *errors, np.nan if relative else rms(z_scores(mosaic, result))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    print(f"{'':34}{'refined,':>9}{'error':>8}{'limit':>8}{'ratio,':>8}{'true over':>10}")
    print(f"{'scene':34}{'worst':>9}{'mas':>8}{'mas':>8}{'worst':>8}{'reported':>10}")
    for name, scene in SCENES.items():
        share, error, limit, z = np.transpose([one_run(scene, seed) for seed in seeds])
        figures = share.min(), rms(error), rms(limit), (error / limit).max(), rms(z)
        print("{:34}{:9.0%}{:8.1f}{:8.1f}{:8.2f}{:10.2f}".format(name, *figures), flush=True)


if __name__ == "__main__":
    main()
