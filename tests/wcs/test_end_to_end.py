"""Every kind of WCS and file, through the public functions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from astro_ptgrefine import (
    InputWarning,
    NotRefinedWarning,
    refine_images,
    refine_pointing,
    update_header,
    write_images,
)
from astro_ptgrefine.core.sphere import to_angles
from astro_ptgrefine.io.images import list_images
from astro_ptgrefine.wcs.adapters import rotate_all, wrap_wcs
from tests.wcs.kinds import (
    MAS,
    REAL,
    REAL_GWCS,
    affine_truth,
    grid,
    make_gwcs,
    make_header,
    pointing_error,
    read,
    read_real,
    sky,
    worst_mas,
)


def scatter(wcs, count=80, seed=1):
    """Pixels all over the part of the frame that is on the sky."""
    points = np.array(grid(wcs))
    x, y = np.random.default_rng(seed).uniform(points.min(axis=1), points.max(axis=1), (count, 2)).T
    on_sky = np.isfinite(sky(wcs, x, y)[:, 0])
    return Table({"x": x[on_sky], "y": y[on_sky]})


def as_coords(vectors):
    return SkyCoord(*to_angles(vectors), unit=u.deg)


def pixel_mas(wcs):
    x, y = scatter(wcs)[0]
    return np.linalg.norm(np.subtract(*sky(wcs, [x, x + 1], [y, y]))) / MAS


@pytest.mark.parametrize("name", REAL + REAL_GWCS)
def test_a_known_rotation_of_every_real_wcs(real_data, name):
    if name in REAL_GWCS:
        pytest.importorskip("gwcs")
    header, hdus, wcs = read_real(real_data / "wcs" / name)
    pixel, sources = pixel_mas(wcs), scatter(wcs)
    matrix = pointing_error(wcs, east=pixel * 2e-3, north=pixel * -1e-3, twist=120.0)
    reference = as_coords(sky(wcs, sources["x"], sources["y"]) @ matrix.T)
    (refined,) = refine_pointing(sources, wcs, reference).wcs
    assert type(refined) is type(wcs)
    saved = refined if header is None else read(update_header(header, refined), hdus)
    wanted = sky(wcs, *grid(wcs)) @ matrix.T
    for found in (refined, saved):
        assert worst_mas(sky(found, *grid(wcs)), wanted) < max(0.1, 1e-6 * pixel)


def test_frames_in_different_celestial_frames():
    pytest.importorskip("gwcs")
    truths, centre = [make_gwcs()], SkyCoord(150, 30, unit=u.deg)
    for kind, frame in [("sip", "icrs"), ("fk4", "fk4"), ("galactic", "galactic")]:
        place = centre.transform_to(frame).spherical
        truths.append(read(make_header(kind, place.lon.deg, place.lat.deg)))
    stars = scatter(truths[0], 200)
    stars = as_coords(sky(truths[0], stars["x"], stars["y"]))
    tables = []
    for truth in truths:
        x, y = truth.world_to_pixel(stars)
        inside = (x > 0) & (x < 1199) & (y > 0) & (y < 899)
        tables.append(Table({"x": x[inside], "y": y[inside]}))
    errors = [pointing_error(w, 2.0 * i, -1.0 * i, 50.0 * i) for i, w in enumerate(truths)]
    inputs = rotate_all([wrap_wcs(w, "") for w in truths], np.array(errors))
    result = refine_pointing(tables, inputs, anchor=0)
    for found, truth in zip(result.wcs, truths, strict=True):
        assert worst_mas(sky(found, *grid(truth)), sky(truth, *grid(truth))) < 0.1


@pytest.mark.parametrize("kind", ["crota", "tpv", "fk4", "gwcs"])
def test_an_affine_fit(kind):
    wcs = pytest.importorskip("gwcs") and make_gwcs() if kind == "gwcs" else read(make_header(kind))
    truth, sources = affine_truth(wcs), scatter(wcs)
    reference = as_coords(truth(sources["x"], sources["y"]))
    (refined,) = refine_pointing(sources, wcs, reference, fit="affine").wcs
    assert worst_mas(sky(refined, *grid(wcs)), truth(*grid(wcs))) < 0.1


def test_distortion_about_a_point_off_the_chip():
    header = make_header(CRPIX1=-4000.0)
    wcs, sources = read(header), scatter(read(header), 300)

    def truth(x, y):
        return sky(wcs, x + 2 + 1e-9 * (x - 600) ** 3, y + 2e-6 * (x - 600) * (y - 450))

    reference = as_coords(truth(sources["x"], sources["y"]))
    (refined,) = refine_pointing(sources, wcs, reference, fit="affine", distortion=3).wcs
    saved = read(update_header(header, refined))
    assert worst_mas(sky(saved, *grid(wcs)), truth(*grid(wcs))) < 1


def exposure(rng, stars, truths, matrix):
    """Compressed chips that share one pointing error."""
    hdus, (rows, columns) = [fits.PrimaryHDU()], np.mgrid[:128, :128]
    for chip, truth in enumerate(truths, 1):
        data = rng.normal(100, 2, rows.shape)
        for x, y in zip(*truth.world_to_pixel(stars), strict=True):
            data += 800 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 4)
        header = update_header(fits.Header(), *rotate_all([wrap_wcs(truth, "")], matrix))
        header["EXTVER"] = chip
        hdus.append(fits.CompImageHDU(data.astype("f4"), header, "SCI"))
        hdus.append(fits.ImageHDU(np.full(rows.shape, 2, "f4"), name="ERR", ver=chip))
    return fits.HDUList(hdus)


def test_a_camera_from_files_to_files_and_again(tmp_path):
    rng = np.random.default_rng(3)
    cards = {"NAXIS1": 128, "NAXIS2": 128, "CRPIX2": 64.0}
    truths = [read(make_header("pc", CRPIX1=crpix, **cards)) for crpix in (135.0, -5.0)]
    x, y = np.mgrid[12:260:22, 12:120:22].reshape(2, -1) + rng.uniform(-7, 7, (2, 60))
    stars = truths[0].pixel_to_world(x, y)
    paths = [tmp_path / name for name in ("a.fits.fz", "junk.fits", "b.fits.fz")]
    paths[1].write_text("not FITS")
    for path, east in zip(paths[::2], (3.0, -4.0), strict=True):
        exposure(rng, stars, truths, pointing_error(truths[0], east, 2.0, 400.0)).writeto(path)

    with pytest.warns(NotRefinedWarning):
        result = refine_images(paths, stars)
    assert result.frames["refined"].tolist() == [True, True, False, True, True]
    assert "cannot be read" in result.frames["status"][2]
    assert u.allclose(*result.frames["twist"][:2], rtol=1e-3)
    with pytest.warns(InputWarning, match="junk.fits"):
        written = write_images(result, tmp_path / "out")
    once = [sky(frame.wcs, *grid(frame.wcs)) for frame in list_images(written)]
    write_images(refine_images(written, stars), tmp_path / "out", overwrite=True)
    for frame, first, truth in zip(list_images(written), once, truths * 2, strict=True):
        assert worst_mas(first, sky(truth, *grid(truth))) < 10
        assert worst_mas(sky(frame.wcs, *grid(truth)), first) < 1
    assert 0 < fits.getval(written[0], "PTGRERA", ("SCI", 2)) < 0.01
