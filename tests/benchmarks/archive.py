"""`ptgrefine catalog` on an archive like that of Budavari & Lubow (2012), refinement included.

Theirs has 46 million detections in 49,000 source lists. The number of mosaics falls as their
size to the power -2.5, with a tail to 2,000 frames. By default this makes a tenth of it.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from astro_ptgrefine.simulate import simulate_mosaic

LISTS, DETECTIONS, LARGEST = 49_000, 46_000_000, 2000
TAIL_SHARE = 0.2  # of the lists; at least the largest mosaic, as far as it fits
CAMERA = {
    "size": 4096,
    "pixel_scale": 0.05 * u.arcsec,
    "centroid_sigma": 0.1,
    "pointing_sigma": 0.3 * u.arcsec,
    "roll": 180 * u.deg,
    "stars": 0.9 * DETECTIONS / LISTS,
    "cosmic_rays": 0.1 * DETECTIONS / LISTS,
    "references": 0,
}


def mosaic_sizes(lists, largest, rng):
    sizes = [min(largest, lists // 2)]
    while sum(sizes) < TAIL_SHARE * lists:
        sizes.append(round(50 * (sizes[0] / 50) ** rng.random()))
    small = np.arange(1, 51)
    left = lists - sum(sizes)
    drawn = rng.choice(small, left, p=small**-2.5 / np.sum(small**-2.5))
    return [*sizes, *drawn[np.cumsum(drawn) <= left].tolist()]


def write_archive(folder, lists, largest):
    """Source lists with their WCS in the primary header. Returns the true number of objects."""
    if (count := folder / f"objects-{lists}-{largest}.txt").exists():
        return int(count.read_text())
    for stale in folder.glob("objects-*.txt"):
        stale.unlink()
    rng, names, objects = np.random.default_rng(0), [], 0
    sizes = mosaic_sizes(lists, largest, rng)
    for number, size in enumerate(sizes):
        # A golden-angle spiral keeps the mosaics apart.
        dec = np.arcsin(2 * (number + 0.5) / len(sizes) - 1)
        centre = SkyCoord(2.399963 * number, dec, unit="rad")
        side = max(round(size**0.25), 1)  # as deep as it has pointings
        repeats = -(-size // side**2)
        mosaic = simulate_mosaic(side, side, repeats=repeats, centre=centre, seed=number, **CAMERA)
        for k, (table, wcs) in enumerate(zip(mosaic.catalogs[:size], mosaic.wcs, strict=False)):
            header = wcs.to_header()
            header.update(IMAGEW=4096, IMAGEH=4096, FILTER=("F606W", "F814W")[k % 2])
            header.update({"VISIT": f"{number}.{k // 2}", "MJD-OBS": 53_000.0 + k})
            names.append(f"{len(names):05}.fits")
            hdus = [fits.PrimaryHDU(header=header), fits.BinTableHDU(table.as_array())]
            fits.HDUList(hdus).writeto(folder / names[-1], overwrite=True)
        stars = np.concatenate(mosaic.star_ids[:size])
        objects += np.unique(stars[stars >= 0]).size + np.sum(stars < 0)
    (folder / "files.txt").write_text("\n".join(names))
    print(f"{len(names)} lists in {len(sizes)} mosaics; the largest: {sorted(sizes)[:-6:-1]}")
    count.write_text(str(objects))
    return objects


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.1, help="the share of the whole archive")
    parser.add_argument("--largest", type=int, default=LARGEST, help="frames in the top mosaic")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--folder", type=Path, help="keep the lists here for later runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        objects = write_archive(folder, round(args.size * LISTS), args.largest)
        output = folder / "catalog.fits"
        command = [sys.executable, "-m", "astro_ptgrefine", "catalog", "--overwrite"]
        command += ["--list", folder / "files.txt", "-o", output, "--jobs", str(args.jobs)]
        start = time.perf_counter()
        status = subprocess.run(command, check=False).returncode
        seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        found, detections = (fits.getval(output, "NAXIS2", n) for n in ("OBJECTS", "DETECTIONS"))
    cpu = usage.ru_utime + usage.ru_stime
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"exit status {status}; {found} objects found, of {objects} simulated")
    print(f"{detections} detections: {seconds:.0f} s, {cpu:.0f} s of CPU, {peak:.2f} GB a process")
    print(f"the whole archive at this rate: {seconds * DETECTIONS / detections / 60:.0f} minutes")


if __name__ == "__main__":
    main()
