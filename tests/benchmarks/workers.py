"""How much faster two processes refine a set of image files than one."""

import tempfile
import time
from pathlib import Path

from astro_ptgrefine import refine_images
from astro_ptgrefine.core.pools import open_executor
from astro_ptgrefine.simulate import simulate_mosaic


def main():
    mosaic = simulate_mosaic(8, 6, size=1024, stars=300, references=50)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{i}.fits") for i in range(len(mosaic.wcs))]
        for path, hdu in zip(paths, mosaic.render(), strict=True):
            hdu.writeto(path)
        seconds = {}
        for jobs in (1, 2):
            with open_executor(jobs) as executor:
                refine_images(paths[:4], mosaic.reference, executor=executor)  # loads the modules
                start = time.perf_counter()
                refine_images(paths, mosaic.reference, executor=executor)
                seconds[jobs] = time.perf_counter() - start
    print(f"{len(paths)} files: {seconds[1]:.1f} s in one process, {seconds[2]:.1f} s in two")
    print(f"{seconds[1] / seconds[2]:.2f} times faster")


if __name__ == "__main__":
    main()
