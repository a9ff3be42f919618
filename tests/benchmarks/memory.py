"""The peak memory of extract_sources on a large file, over its size in single precision (Linux)."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from astro_ptgrefine import extract_sources
from astro_ptgrefine.simulate import simulate_mosaic

TILE = 2048


def resident(name):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(name)).split()[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiles", type=int, default=4, help=f"of {TILE} pixels, along each side")
    tiles = parser.parse_args().tiles
    (tile,) = simulate_mosaic(1, 1, size=TILE, stars=2000).render()
    extract_sources(tile.data[:256, :256])  # loads the modules
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(
            path := Path(folder, "large.fits"), np.tile(tile.data.astype("f4"), (tiles, tiles))
        )
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before, count = resident("VmRSS"), len(extract_sources(path))
    ratio = (resident("VmHWM") - before) / (4 * (tiles * TILE) ** 2)
    print(f"{tiles * TILE} pixels square, {count} sources: {ratio:.2f} times its size")


if __name__ == "__main__":
    main()
