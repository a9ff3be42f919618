"""`ptgrefine refine` from files to files, beside SExtractor alone; and the time of ``--help``."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import astropy.units as u
import peers

from astro_ptgrefine.simulate import simulate_mosaic

COMMAND = [sys.executable, "-m", "astro_ptgrefine"]
REPEATS = 3


def least_times(**jobs):
    """The jobs take turns, so that a busy spell of the machine slows them alike."""
    times = {name: [] for name in jobs}
    for _ in range(REPEATS):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    (first, ours), (second, theirs) = ((name, min(each)) for name, each in times.items())
    print(f"{first} {ours:.2f} s, {second} {theirs:.2f} s: a ratio of {ours / theirs:.2f}")


def process(*words):
    return lambda: subprocess.run(words, check=True, capture_output=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=24, help="a multiple of 4")
    parser.add_argument("--size", type=int, default=2048, help="pixels on a side")
    args = parser.parse_args()
    imports = process(sys.executable, "-c", "import astropy.wcs, astropy.table")
    least_times(help=process(*COMMAND, "--help"), astropy=imports)
    if not peers.SEXTRACTOR:
        sys.exit("SExtractor is not installed.")

    stars, camera = args.size**2 // 2000, {"size": args.size, "pixel_scale": 0.4 * u.arcsec}
    mosaic = simulate_mosaic(args.frames // 4, 4, stars=stars, references=stars / 10, **camera)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{i}.fits") for i in range(len(mosaic.wcs))]
        for path, hdu in zip(paths, mosaic.render(fwhm=3), strict=True):
            hdu.data = hdu.data.astype("f4")
            hdu.writeto(path)
        mosaic.reference.write(reference := Path(folder, "stars.ecsv"))
        options = "-r", reference, "-o", Path(folder, "out"), "--overwrite"
        ours = process(*COMMAND, "refine", *paths, *options)
        least_times(ptgrefine=ours, SExtractor=lambda: peers.sextractor(paths))


if __name__ == "__main__":
    main()
