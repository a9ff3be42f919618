"""Catalogs of stars that move: how many stay whole, whether their errors are true, and the time."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from astro_ptgrefine import build_catalog, refine_pointing

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.end_to_end.epochs import CLUSTER, moving_mosaic, pulls, well_seen, whole_objects

SCENES = {
    "6 epochs, 500 stars": {"stars": 500},
    "A cluster, 5 reference stars": {"stars": 500, "populations": CLUSTER, "references": 5},
    "2 epochs": {"stars": 500, "years": (2010, 2020)},
    "8,000 stars, 2,000 cosmic rays": {"stars": 8000, "cosmic_rays": 2000},
}


def measure(seed, scene):
    sky = moving_mosaic(seed, **scene)
    mosaic = sky.mosaic
    result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference, progress=False)
    start = time.perf_counter()
    catalog = build_catalog(mosaic.catalogs, result.wcs, motions=True, progress=False)
    seconds, stars = time.perf_counter() - start, well_seen(sky)
    is_whole = whole_objects(sky, catalog)[stars] >= 0
    is_fast = np.hypot(*sky.truth[stars, :2].T) > 100
    return is_whole.mean(), is_whole[is_fast].mean(), np.nanmean(pulls(sky, catalog) ** 2), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print(f"{'':32}whole  fast   error over error bar  seconds")
    for name, scene in SCENES.items():
        whole, fast, pull2, seconds = np.mean([measure(seed, scene) for seed in seeds], axis=0)
        print(f"{name:32}{whole:<7.3f}{fast:<7.2f}{np.sqrt(pull2):<22.2f}{seconds:.1f}", flush=True)


if __name__ == "__main__":
    main()
