"""Small FITS files, and a stand-in for the result of refining them."""

import gzip
import io
from types import SimpleNamespace

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable

from astro_ptgrefine.io.images import list_images
from astro_ptgrefine.wcs.adapters import rotate_all, wrap_wcs
from tests.wcs.kinds import make_header, pointing_error

SHAPE = (40, 50)


def noise(seed=0, level=100.0):
    return np.random.default_rng(seed).normal(level, 20, SHAPE).astype(np.float32)


def header(kind="cd", **cards):
    return make_header(kind, **{"CRPIX1": 25.0, "CRPIX2": 20.0} | cards)


def save(path, data=None, **cards):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, noise() if data is None else data, header(**cards))
    return path


def camera():
    """Two chips, each with its errors and flags, and a table."""
    hdus = fits.HDUList(
        [fits.PrimaryHDU(header=fits.Header({"INSTRUME": "CAM", "MJD-OBS": 51544.5}))]
    )
    for chip in (1, 2):
        flags = np.zeros(SHAPE, np.int16)
        flags[chip, chip] = 4
        hdus.append(fits.ImageHDU(noise(chip), header(lon=150 + chip / 50), "SCI", ver=chip))
        hdus.append(fits.ImageHDU(np.full(SHAPE, chip, "f4"), header(), "ERR", ver=chip))
        hdus.append(fits.ImageHDU(flags, name="DQ", ver=chip))
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("a", "PJ()", array=[[1], [2, 3]])]))
    return hdus


def pretend_refined(images, skip=()):
    """What `write_images` needs of a result, with every usable frame rotated a little."""
    frames = list_images(images)
    refined = [f.problem is None and i not in skip for i, f in enumerate(frames)]
    wcs = [
        rotate_all([wrap_wcs(f.wcs, "")], pointing_error(f.wcs))[0] if done else f.wcs
        for f, done in zip(frames, refined, strict=True)
    ]
    table = QTable({"name": [f.name for f in frames], "refined": refined})
    table["status"] = [f.problem or "no stars match within 5\N{DEGREE SIGN}" for f in frames]
    table["tied_to"], table["fit"] = "reference", "rigid"
    table["n_relative"], table["n_absolute"] = 12, 7
    for name in ("ra_err", "dec_err", "pa_err", "shift_east", "shift_north", "twist", "rms_after"):
        table[name] = np.full(len(table), 36) * u.mas
    table["rms_before"] = np.full(len(table), np.nan) * u.mas
    return SimpleNamespace(_images=frames, wcs=wcs, frames=table)


def raw_hdus(path):
    """The bytes of each header and of its data."""
    content = path.read_bytes()
    content = gzip.decompress(content) if path.suffix == ".gz" else content
    with fits.open(io.BytesIO(content), disable_image_compression=True) as hdus:
        places = [hdu.fileinfo() for hdu in hdus]
    return [
        (content[p["hdrLoc"] : p["datLoc"]], content[p["datLoc"] : p["datLoc"] + p["datSpan"]])
        for p in places
    ]
