"""The other programs that the benchmarks compare with: tweakwcs, SCAMP and SExtractor."""

import importlib.util
import logging
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from astro_ptgrefine.core.machine import usable_cores

SEXTRACTOR = shutil.which("source-extractor") or shutil.which("sex")
# What SCAMP needs of each source.
MEASURES = [
    *("XWIN_IMAGE", "YWIN_IMAGE", "ERRAWIN_IMAGE", "ERRBWIN_IMAGE", "ERRTHETAWIN_IMAGE"),
    *("FLUX_AUTO", "FLUXERR_AUTO", "FLUX_RADIUS", "FLAGS"),
]


class Timed(list):
    """New WCS, with the seconds of the program alone."""

    seconds: float


def has(name):
    return bool(importlib.util.find_spec(name) or shutil.which(name))


def tweakwcs(tables, wcs, stars, *, radius, tolerance, geometry="rshift"):
    """``stars`` are the reference's RA and Dec, and the other two numbers are in pixels."""
    import tweakwcs as peer

    logging.disable(logging.CRITICAL)
    correctors = []
    for table, own in zip(tables, wcs, strict=True):
        own, catalog = own.deepcopy(), Table(table["x", "y"])
        if not own.wcs.has_cd():  # it updates no other form
            own.wcs.cd = own.pixel_scale_matrix
        if "x_err" in table.colnames:
            catalog["weight"] = table["x_err"] ** -2
        correctors.append(peer.FITSWCSCorrector(own, meta={"catalog": catalog}))
    matcher = peer.XYXYMatch(searchrad=radius, tolerance=tolerance, separation=1.5 * tolerance)
    with warnings.catch_warnings(action="ignore"):
        peer.align_wcs(
            correctors, Table(stars, names=["RA", "DEC"]), match=matcher, fitgeom=geometry
        )
    return [corrector.wcs for corrector in correctors]


def sextractor(paths):
    """Writes a catalog beside each image, with one process for each core."""
    folder = paths[0].parent
    (folder / "default.param").write_text("\n".join(MEASURES))
    (folder / "default.conv").write_text("CONV NORM\n1 2 1\n2 4 2\n1 2 1\n")

    def run(path):
        options = ["-CATALOG_TYPE", "FITS_LDAC", "-CATALOG_NAME", path.with_suffix(".ldac")]
        subprocess.run([SEXTRACTOR, path, *options], cwd=folder, check=True, capture_output=True)

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(run, paths))


def scamp(tables, wcs, reference, *, radius):
    """A linear solution for each frame, from the stars within ``radius``. It uses no network."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, names = Path(scratch), [f"{i}.ldac" for i in range(len(wcs))]
        for name, table, own in zip(names, tables, wcs, strict=True):
            error, one = table["x_err"], np.ones(len(table))
            values = table["x"] + 1, table["y"] + 1, error, error, 0 * one, table["flux"], one, one
            columns = dict(zip(MEASURES, [*values, 0 * one.astype("i2")], strict=True))
            _write_ldac(folder / name, _image_header(own), columns)
        error, one = reference["ra_err"].to_value("deg"), np.ones(len(reference))
        columns = {"X_WORLD": reference["ra"].value, "Y_WORLD": reference["dec"].value}
        columns |= {"ERRA_WORLD": error, "ERRB_WORLD": error, "ERRTHETA_WORLD": 0 * one}
        columns |= {"MAG": 12 * one, "MAGERR": one / 50, "OBSDATE": 2000 * one}
        _write_ldac(folder / "stars.ldac", fits.Header(), columns)
        (folder / "inputs").write_text("\n".join(names))
        # Its pattern matching is left out: here it only costs time, and loses frames.
        options = (
            "-ASTREF_CATALOG FILE -ASTREFCAT_NAME stars.ldac -REF_SERVER 127.0.0.1 -MATCH N "
            f"-CROSSID_RADIUS {radius.to_value('arcsec')} -DISTORT_DEGREES 1 -SOLVE_PHOTOM N "
            "-STABILITY_TYPE EXPOSURE -CHECKPLOT_TYPE NONE -CHECKPLOT_DEV NULL -WRITE_XML N"
        )
        start, solved = time.perf_counter(), Timed()
        command = ["scamp", "@inputs", *options.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        solved.seconds = time.perf_counter() - start
        solved += [_read_head((folder / name).with_suffix(".head")) for name in names]
    return solved


def _image_header(wcs):
    header = fits.PrimaryHDU(np.empty(wcs.array_shape, "f4")).header
    header.update(card for card in wcs.to_header().cards if card.keyword[:2] not in ("PC", "CD"))
    header.update({f"CD{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(wcs.wcs.cd)})
    return header


def _write_ldac(path, header, columns):
    cards = np.array([[*(card.image for card in header.cards), "END".ljust(80)]], "S80")
    text = cards.view("u1").reshape(1, -1, 80)
    form = {"format": f"{text.size}B", "dim": f"(80, {cards.size})"}
    hdus = [
        fits.PrimaryHDU(),
        fits.BinTableHDU.from_columns(
            [fits.Column("Field Header Card", array=text, **form)], name="LDAC_IMHEAD"
        ),
        fits.BinTableHDU(Table(columns), name="LDAC_OBJECTS"),
    ]
    fits.HDUList(hdus).writeto(path)


def _read_head(path):
    lines = [line for line in path.read_text("latin-1").splitlines() if line[8:9] == "="]
    header = fits.Header.fromstring("\n".join(lines), "\n")
    if "PV1_1" in header:
        header["CTYPE1"], header["CTYPE2"] = "RA---TPV", "DEC--TPV"
    with warnings.catch_warnings(action="ignore"):
        return WCS(header)
