"""``ptgrefine demo``: refine a simulated mosaic, and compare the result with the truth."""

import argparse
import shlex
import tempfile
from itertools import count
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from ..io.atomic import atomic_write
from ..io.destinations import check_absent, check_writable
from ..io.paths import user_path
from ..result import Refinement
from ..simulate import SimulatedMosaic, simulate_mosaic
from ..wcs.reading import read_wcs
from . import refine
from .arguments import Status
from .parser import make_parser

_SIDE = 4  # pointings
_POINTING = 2 * u.arcsec  # enough to blur a coadd plainly


def run(args: argparse.Namespace) -> Status:
    if args.output is not None:
        kept = user_path(args.output)
        return _demonstrate(kept, kept / "report.pdf", args.seed, args.overwrite)
    with tempfile.TemporaryDirectory(prefix="ptgrefine-demo-") as folder:
        status = _demonstrate(Path(folder), None, args.seed, overwrite=False)
    print("\nThe images were temporary. To keep them: ptgrefine demo -o FOLDER")
    return status


def _demonstrate(folder: Path, report: Path | None, seed: int, overwrite: bool) -> Status:
    mosaic = simulate_mosaic(
        _SIDE, _SIDE, seed=seed, cosmic_rays=10, references=8, pointing_sigma=_POINTING
    )
    images = [folder / f"frame_{number:02}.fits" for number in range(len(mosaic.wcs))]
    reference, refined = folder / "reference.ecsv", folder / "refined"
    for path in [*images, reference, refined, report]:
        if path and not overwrite:
            check_absent(path, "Write somewhere else, or give --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    contents: list[Any] = [*mosaic.render(seed=seed), mosaic.reference]
    for path, content in zip([*images, reference], contents, strict=True):
        with atomic_write(path) as temporary:
            (content.write if path == reference else content.writeto)(temporary)
    print(f"Simulated {len(images)} overlapping frames with pointing errors and cosmic rays.\n")

    options = ["--reference", str(reference.absolute()), "-o", str(refined.absolute())]
    options += ["--overwrite"] * overwrite
    print(f"$ cd {shlex.quote(str(folder))}")
    print("$ ptgrefine refine frame_*.fits --reference reference.ecsv -o refined")
    command = ["refine", *(str(image.absolute()) for image in images), *options]
    status, written, result = refine.refine_files(make_parser().parse_args(command))

    print("\nError of the headers against the truth (rms over all frames):")
    print(
        f"  before  {_error(mosaic, images):6.0f} mas\n  after   {_error(mosaic, written):6.0f} mas"
    )
    _leave_report(result, report)
    return status


def _leave_report(result: Refinement, path: Path | None) -> None:
    try:
        from ..plot.pdf import write_report
    except ImportError as error:
        print(f"\nThere is no report. {error}")
        return
    write_report(result, path := path or _free_report_path())
    print(f"\nThe plots, and a coadd before and after, are in {path}")


def _free_report_path() -> Path:
    """In the current folder if that can be written, and never in place of another file."""
    folder = Path()
    try:
        check_writable(folder, "--output")
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="ptgrefine-demo-"))
    paths = (folder / f"ptgrefine-demo{f'-{n}' * (n > 1)}.pdf" for n in count(1))
    return next(path for path in paths if not path.exists())


def _error(mosaic: SimulatedMosaic, paths: list[Path]) -> float:
    errors = mosaic.errors([read_wcs(fits.getheader(path), None) for path in paths])
    return float(np.sqrt(np.mean(errors.to_value(u.mas) ** 2)))
