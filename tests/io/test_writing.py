"""Written files: the same pixels, valid checksums, a way back, and no harm done."""

import errno
import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData, VarianceUncertainty

from astro_ptgrefine import restore_header, restore_image, update_header, write_images
from astro_ptgrefine.exceptions import InputWarning
from astro_ptgrefine.io.atomic import atomic_write
from astro_ptgrefine.io.images import list_images
from astro_ptgrefine.io.rewrite import rewrite_headers
from tests.wcs.files import SHAPE, camera, header, noise, pretend_refined, raw_hdus, save
from tests.wcs.kinds import grid, make_gwcs, read, read_real, sky, worst_mas


def scaled():
    hdu = fits.PrimaryHDU(noise(), header())
    hdu.scale("int16", bscale=0.25, bzero=100)
    return hdu


LAYOUTS = {
    "plain.fits": lambda: fits.PrimaryHDU(noise(), header("sip")),
    "zipped.fits.gz": lambda: fits.PrimaryHDU(noise(), header("crota")),
    "scaled.fits": scaled,
    "unsigned.fits": lambda: fits.PrimaryHDU(noise().astype(np.uint16), header()),
    "tiled.fits.fz": lambda: fits.HDUList(
        [fits.PrimaryHDU(), fits.CompImageHDU(noise(), header())]
    ),
    "degenerate.fits": lambda: fits.PrimaryHDU(noise()[None], header("degenerate")),
    "camera.fits": camera,
}


def check_wcs(result, paths):
    for wanted, frame in zip(result.wcs, list_images(paths), strict=True):
        assert worst_mas(sky(frame.wcs, *grid(wanted)), sky(wanted, *grid(wanted))) < 0.01


def adds_up(hdu):
    """The checksum of the standard. Astropy's own check would first mend any odd cards."""
    return np.frombuffer(hdu, ">u4").sum(dtype=np.uint64) % 0xFFFFFFFF == 0


def check_copy(path, directory):
    before, result = raw_hdus(path), pretend_refined(path)
    (written,) = write_images(result, directory)
    assert written == directory / path.name
    assert raw_hdus(path) == before
    check_wcs(result, written)
    science = [frame.hdu for frame in result._images]
    for index, (old, new) in enumerate(zip(before, raw_hdus(written), strict=True)):
        assert old[1] == new[1]
        assert (old[0] != new[0]) == (index in science or b"CTYPE1  = 'RA--" in old[0])
        assert old[0] == new[0] or adds_up(b"".join(new))
    return written


@pytest.mark.parametrize("checksum", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_only_headers_with_a_wcs_change(tmp_path, name, checksum):
    LAYOUTS[name]().writeto(tmp_path / name, checksum=checksum)
    written = check_copy(tmp_path / name, tmp_path / "new" / "folder")
    with fits.open(written, disable_image_compression=True) as hdus:
        hdu = hdus[-1] if len(hdus) < 3 else hdus["SCI"]
        assert hdu.verify_checksum() == hdu.verify_datasum() == 1
    assert written.read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    assert np.array_equal(fits.getdata(written), fits.getdata(tmp_path / name))


@pytest.mark.parametrize(
    "name",
    [
        "irac/archive/SPITZER_I1_47157760_0233_0000_2_cbcd.fits",
        "wircam/wircam_H2_1319412p.fits.fz",
        "wcs/dist_lookup.fits.gz",
        "wcs/dss.14.29.56-62.41.05.fits.gz",
        "wcs/header_newlines.fits",
        "wcs/j94f05bgq_flt.fits",
        "wcs/tanflip.fits",
        "wcs/tnx.fits",
    ],
)
def test_real_files(real_data, tmp_path, name):
    written = check_copy(real_data / name, tmp_path)
    restore_image(written, written, overwrite=True)
    for old, new in zip(list_images(real_data / name), list_images(written), strict=True):
        assert worst_mas(sky(new.wcs, *grid(old.wcs)), sky(old.wcs, *grid(old.wcs))) == 0


def test_the_header_tells_what_was_done(tmp_path):
    paths = [save(tmp_path / f"{name}.fits", CRDER1=1e-3, CRDER2=1e-3) for name in "ab"]
    written = write_images(pretend_refined(paths, skip=[1]), tmp_path / "out")
    done, skipped = map(fits.getheader, written)
    assert (done["PTGRVERS"], done["PTGRDONE"], done["PTGRNABS"]) == (1, True, 7)
    assert (done["PTGRERA"], done["CRDER1"]) == pytest.approx((0.036, 1e-5))
    assert "PTGRRMS0" not in done
    assert (skipped["PTGRDONE"], skipped["PTGRSTAT"]) == (False, "no stars match within 5?")
    assert all(skipped[key] == value for key, value in fits.getheader(paths[1]).items())
    # The new errors must not come back as a prior.
    assert [np.isnan(f.pointing_sigma[0]) for f in list_images(written)] == [True, False]


def test_the_original_survives_any_number_of_runs(tmp_path):
    path = save(tmp_path / "a.fits", kind="cd and crota", CRDER1=1e-3)
    original = fits.getheader(path)
    for skip in ((), (), [0], ()):
        result = pretend_refined(path, skip)
        write_images(result, tmp_path, overwrite=True)
        check_wcs(result, path)
    refined = fits.getheader(path)
    assert len(refined["HISTORY"]) == refined.count("PTGRVERS") == 1
    assert "PTGRSTAT" not in refined
    for last in (refined, update_header(refined, read(header("sip")))):
        restored = restore_header(last)
        del restored["DATASUM"]
        assert dict(restored) == dict(original)


def test_nothing_is_replaced_unasked(tmp_path):
    paths = [save(tmp_path / "in" / "a.fits"), save(tmp_path / "in" / "b.fits")]
    result, before = pretend_refined(paths), paths[0].read_bytes()
    with pytest.raises(FileExistsError, match=r"a\.fits is an input"):
        write_images(result, tmp_path / "in" / ".." / "in")
    save(tmp_path / "out" / "b.fits")
    with pytest.raises(FileExistsError, match=r"b\.fits exists"):
        write_images(result, tmp_path / "out")
    with pytest.raises(FileExistsError):
        restore_image(paths[1], paths[0])
    assert paths[0].read_bytes() == before
    assert not (tmp_path / "out" / "a.fits").exists()


def test_inputs_with_one_name(tmp_path):
    names = ["mon/raw/a.fits", "tue/raw/a.fits", "wed/A.fits", "b.fits"]
    paths = [save(tmp_path / name, lon=10.0 * i) for i, name in enumerate(names)]
    result = pretend_refined(paths)
    written = write_images(result, tmp_path / "out")
    assert [p.name for p in written] == ["mon_raw_a.fits", "tue_raw_a.fits", "wed_A.fits", "b.fits"]
    check_wcs(result, written)


def test_bad_files_are_reported_and_the_rest_written(tmp_path):
    paths = [save(tmp_path / f"{name}.fits") for name in ("junk", "gone", "short", "good")]
    paths[0].write_text("not FITS")
    result = pretend_refined([*paths, paths[3]])
    paths[1].unlink()
    paths[2].write_bytes(paths[2].read_bytes()[:5000])
    with pytest.warns(InputWarning) as caught:
        written = write_images(result, tmp_path / "out")
    assert [str(w.message).split(".")[0] for w in caught] == ["junk", "gone", "short"]
    assert caught[0].filename == __file__
    assert written == list((tmp_path / "out").iterdir()) == [tmp_path / "out" / "good.fits"]


def test_damage_is_not_hidden_by_new_checksums(tmp_path):
    path = save(tmp_path / "a.fits")
    rewrite_headers(path, path, {0: lambda h: h + [("NOTE", 1)]})  # noqa: RUF005
    path.write_bytes(path.read_bytes()[:-1000] + b"x" * 1000)
    (written,) = write_images(pretend_refined(path), tmp_path / "out")
    assert "old DATASUM" in str(fits.getheader(written)["HISTORY"])


def test_a_full_disk_leaves_the_input_whole(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = save(tmp_path / "a.fits")
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        write_images(pretend_refined(path), tmp_path, overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_kill_part_way_leaves_the_input_whole(tmp_path):
    path = tmp_path / "a.fits"
    camera().writeto(path)
    before = path.read_bytes()
    script = (
        "import os, pathlib, signal, sys\n"
        "from astro_ptgrefine.io.rewrite import rewrite_headers\n"
        "path = pathlib.Path(sys.argv[1])\n"
        "rewrite_headers(path, path, {4: lambda h: os.kill(os.getpid(), signal.SIGKILL)})"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    assert [p.name for p in tmp_path.iterdir() if not p.name.startswith(".")] == ["a.fits"]


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    path = save(tmp_path / "a.fits")
    path.chmod(0o640)
    mode = path.stat().st_mode
    with atomic_write(path) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode) == ("new", mode)


def test_images_in_memory(tmp_path):
    ccd = CCDData(noise(), unit="adu", wcs=read(header("sip")), meta={"OBJECT": "M13", "x": [1]})
    ccd.mask, ccd.uncertainty = noise() > 130, VarianceUncertainty(np.full(SHAPE, 4.0))
    hdu, hdus = fits.ImageHDU(noise(), header(), "SCI"), camera()
    before = hdu.header.copy(), hdus[1].header.copy()
    LAYOUTS["tiled.fits.fz"]().writeto(tmp_path / "tiled.fits.fz")
    with fits.open(tmp_path / "tiled.fits.fz") as opened:
        result = pretend_refined([ccd, hdu, hdus, opened])
        written = write_images(result, tmp_path / "out")
        assert np.array_equal(fits.getdata(written[3]), opened[1].data)
    assert [p.name for p in written] == [*(f"image_{i}.fits" for i in range(3)), "tiled.fits"]
    check_wcs(result, written)
    assert (hdu.header, hdus[1].header) == before
    saved = CCDData.read(written[0], checksum=True)
    assert np.array_equal(saved.mask, ccd.mask)
    assert np.array_equal(saved.data, ccd.data)
    assert (saved.unit, saved.meta["OBJECT"]) == ("adu", "M13")
    assert isinstance(saved.uncertainty, VarianceUncertainty)
    assert restore_header(fits.getheader(written[0]))["CRVAL1"] == 150


def test_lookup_tables_go_with_an_image_in_memory(real_data, tmp_path):
    wcs = read_real(real_data / "wcs" / "dist_lookup.fits.gz")[2]
    result = pretend_refined(NDData(noise(), wcs=wcs))
    check_wcs(result, write_images(result, tmp_path))


def test_what_cannot_be_written(tmp_path):
    with pytest.raises(ValueError, match="update_header"):
        write_images(SimpleNamespace(_images=None), tmp_path)
    pytest.importorskip("gwcs")
    with pytest.warns(InputWarning, match="asdf"):
        assert write_images(pretend_refined(NDData(noise(), wcs=make_gwcs())), tmp_path) == []


def test_a_sorted_table_is_not_paired_with_the_wrong_files(tmp_path):
    result = pretend_refined([save(tmp_path / "b.fits"), save(tmp_path / "a.fits")])
    result.frames.sort("name")
    with pytest.raises(ValueError, match="input order"):
        write_images(result, tmp_path / "out")


def test_a_gwcs_left_behind_in_a_file_is_pointed_out(tmp_path):
    hdus = camera()
    hdus[-1].name = "ASDF"
    with pytest.warns(InputWarning, match="ASDF extension"):
        assert write_images(pretend_refined(hdus), tmp_path) == [tmp_path / "image_0.fits"]


def test_numbers_in_quotes_are_read_and_written_as_numbers(tmp_path):
    path = save(tmp_path / "a.fits", CRVAL1="150.5", CD1_1="-2.1D-4", EQUINOX="B1950")
    result, clean = pretend_refined(path), read(header("fk4", lon=150.5))
    assert worst_mas(sky(result._images[0].wcs, [1], [1]), sky(clean, [1], [1])) == 0
    saved = read(fits.getheader(*write_images(result, tmp_path / "out")))
    assert worst_mas(sky(saved, [1], [1]), sky(result.wcs[0], [1], [1])) < 0.01


def test_cards_that_fits_forbids_keep_their_bytes(tmp_path):
    odd = [b"OBSERVER= 'Ren\xe9\tX'", b"exptime = 1.5e3/s", b"SEEING  = 1.2.3", b"NOTE    ='a"]
    path = save(tmp_path / "a.fits", **{f"SPARE{i}": 0 for i in range(len(odd))})
    content = path.read_bytes()
    for i, card in enumerate(odd):
        content = content.replace(fits.Card(f"SPARE{i}", 0).image.encode(), card.ljust(80))
    path.write_bytes(content)
    (written,) = write_images(pretend_refined(path), tmp_path / "out")
    restore_image(written, tmp_path / "back.fits")
    for copy in (written.read_bytes(), (tmp_path / "back.fits").read_bytes()):
        assert b"".join(card.ljust(80) for card in odd) in copy
        assert adds_up(copy)


def test_restoring_what_was_never_refined_says_so(tmp_path):
    fits.PrimaryHDU(noise(), header()).writeto(plain := tmp_path / "a.fits")
    with pytest.warns(InputWarning, match=r"a\.fits was never refined") as caught:
        restore_image(plain, tmp_path / "new" / "r.fits")
    assert caught[0].filename == __file__
    assert (tmp_path / "new" / "r.fits").read_bytes() == plain.read_bytes()


def test_a_file_for_a_folder_and_the_reverse(tmp_path):
    fits.PrimaryHDU(noise(), header()).writeto(plain := tmp_path / "a.fits")
    with pytest.raises(NotADirectoryError, match=r"a\.fits is a file, not a folder"):
        write_images(pretend_refined([plain]), plain)
    with pytest.raises(NotADirectoryError, match=r"a\.fits is a file, not a folder"):
        restore_image(plain, plain / "r.fits")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        restore_image(plain, tmp_path, overwrite=True)
