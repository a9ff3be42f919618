"""Saving, applying and restoring from the shell; and no file lost or replaced in silence."""

import errno
import gzip
import os
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import astro_ptgrefine
from astro_ptgrefine import InputWarning, write_images
from astro_ptgrefine.cli import main
from astro_ptgrefine.io import packed
from astro_ptgrefine.io.images import list_images
from astro_ptgrefine.simulate import simulate_mosaic
from tests.reuse.scenes import apart, header_wcs, refined, save_exposures, small_mosaic
from tests.wcs.files import camera, header, noise

MOSAIC = small_mosaic(3, 1)


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MOSAIC.reference.write("stars.ecsv")
    for i, table in enumerate(MOSAIC.catalogs):
        table.write(f"t{i}.ecsv")
    return save_exposures(MOSAIC, Path("raw"))


def refine(images, *options, reference=("-r", "stars.ecsv")):
    tables = ["--catalogs", "t0.ecsv", "t1.ecsv", "t2.ecsv"]
    return main(["refine", *map(str, images), *reference, *options, *tables])


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def is_refined(path):
    return "PTGRDONE" in fits.getheader(path)


def test_refine_apply_restore(images, capsys):
    others = list(map(str, save_exposures(MOSAIC, Path("other"), "flt")))
    assert refine(images, "-o", "out", "--solution", "s.fits") == 0
    assert main(["apply", "s.fits", *others, "--in-place"]) == 0
    assert apart(header_wcs(others[1]), header_wcs("out/x1_flc.fits")) < 0.01
    assert QTable.read("frames.ecsv")["from_frame"].tolist() == [0, 1, 2]
    assert (
        main(["restore", *others, "-o", "back"]) == main(["restore", "other/*", "--in-place"]) == 0
    )
    for path in (others[1], "back/x1_flt.fits"):
        assert apart(header_wcs(path), header_wcs(images[1])) == 0
    assert (
        main(["apply", "s.fits", others[0], "--frames", "x2_flc.fits", "-o", "two", "--head"]) == 0
    )
    assert names_in("two") == ["frames.ecsv", "x0_flt.head"]
    assert not capsys.readouterr().err

    fits.setval(others[0], "MJD-OBS", value=50000.5)
    assert main(["apply", "s.fits", others[0], "-o", "three"]) == 1
    assert "goes with in --frames" in capsys.readouterr().err
    assert main(["restore", "gone.fits", "out/x0_flc.fits", "-o", "four"]) == 3
    assert "gone.fits is not a file" in capsys.readouterr().err
    for clash in ("s.fits", "raw/x0_flc.fits", "five/x0_flc.fits"):
        assert refine(images, "-o", "five", "--solution", clash) == 1
    assert not Path("five").exists()


def test_an_image_is_the_reference_of_refine_and_catalog(images):
    deep = MOSAIC.render()[1]
    deep.header.update(MOSAIC.true_wcs[1].to_header())
    deep.writeto("deep.fits")
    assert refine(images, "-o", "out", reference=("-r", "deep.fits")) == 0
    assert fits.getval("out/x0_flc.fits", "PTGRREF") == "deep.fits"
    for path, hdu in zip(images, MOSAIC.render(), strict=True):
        hdu.writeto(path, overwrite=True)
    assert main(["catalog", *map(str, images), "-r", "deep.fits", "-o", "catalog.fits"]) == 0
    assert set(astro_ptgrefine.Catalog.read("catalog.fits").frames["tied_to"]) == {"reference"}


def test_several_anchors(images):
    for path, wcs in zip(images[::2], MOSAIC.true_wcs[::2], strict=True):
        with fits.open(path, mode="update") as hdus:
            hdus[0].header.update(wcs.to_header())
    assert refine(images, "-o", "out", "--anchor", "raw/x[02]*", reference=()) == 0
    assert (QTable.read("out/frames.ecsv")["shift_east"] == 0).tolist() == [True, False, True]


def test_in_place_across_folders_and_links(images, capsys):
    for folder in ("mon", "tue", "links"):
        Path(folder).mkdir()
    paths = [images[0].rename("mon/a.fits"), images[1].rename("tue/a.fits"), Path("links/a.fits")]
    paths[2].symlink_to(Path("..", images[2]))
    assert refine(paths, "--in-place") == refine(paths, "--in-place") == 0
    assert paths[2].is_symlink()
    assert MOSAIC.errors([header_wcs(p) for p in [*paths[:2], images[2]]]).max() < 0.15 * u.arcsec
    assert sorted(map(str, Path().glob("frames*"))) == ["frames-2.ecsv", "frames.ecsv"]
    assert not capsys.readouterr().err


def test_an_input_in_the_output_folder_is_replaced_even_if_it_shares_its_name(images):
    Path("tue").mkdir()
    images[1] = images[1].rename(Path("tue", images[0].name))
    assert refine(images, "-o", "raw", "--overwrite") == 0
    assert [is_refined(path) for path in images] == [True, False, True]
    assert is_refined("raw/tue_x0_flc.fits")


def test_read_only_files_and_hard_links(images, capsys):
    images[1].chmod(0o444)
    Path("twin.fits").hardlink_to(images[2])
    assert refine(images, "--in-place") == 3
    assert [is_refined(path) for path in images] == [True, False, True]
    first, second = capsys.readouterr().err.splitlines()
    assert "x1_flc.fits is read-only" in first
    assert "hard links keep the old WCS" in second


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_tells_which_files_were_replaced(images, capsys, monkeypatch, error):
    def fsync(_, calls=iter([None, error])):  # noqa: B008
        if failure := next(calls):
            raise failure

    monkeypatch.setattr(os, "fsync", fsync)
    assert refine(images, "--in-place") in (1, 130)
    assert [is_refined(path) for path in images] == [True, False, False]
    message = capsys.readouterr().err
    assert message.endswith(f"already replaced, and no others: {images[0].absolute()}.\n")
    assert ("x1_flc.fits: No space left" in message) == isinstance(error, OSError)


@pytest.mark.skipif(sys.platform != "linux", reason="needs names of any bytes")
def test_any_file_name(images):
    names = [
        "#1 é.fits",
        "~nobody-at-all.fits",
        os.fsdecode(b"\xe9" + "星".encode() * 80 + b".fits"),
    ]
    assert (
        refine([path.rename(name) for path, name in zip(images, names, strict=True)], "-o", "~out")
        == 0
    )
    assert QTable.read("./~out/frames.ecsv")["name"].tolist() == names
    assert names_in("~out") == sorted([*names, "frames.ecsv"])


def test_a_changed_file_is_refused_and_a_touched_one_is_not(images):
    result = refined(MOSAIC, images)
    os.utime(images[0], (0, 0))
    status = images[1].stat()
    with fits.open(images[1], mode="update") as hdus:
        hdus[0].data[5, 5] = 2
    os.utime(images[1], ns=(status.st_atime_ns, status.st_mtime_ns))
    for folder in ("raw", "out"):  # our own change to a file does not count
        with pytest.warns(InputWarning, match=r"x1_flc\.fits was not written: it has changed"):
            assert len(write_images(result, folder, overwrite=True)) == 2


@pytest.mark.parametrize("checksum", [False, True])
def test_an_unfinished_download_is_refused_wherever_it_stopped(checksum):
    chips = [fits.ImageHDU(noise(i), header()) for i in range(3)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(path := Path("a.fits"), checksum=checksum)
    whole = path.read_bytes()
    # Without a checksum, zeros at the end of the last image may be its own.
    for stop in range(2 * 2880, len(whole) - 2880 * (3 if checksum else 4), 1440):
        path.write_bytes(whole[:stop].ljust(len(whole), b"\0"))
        (frame,) = list_images(path)
        assert "Fetch it again" in frame.problem


def test_zeros_that_belong_or_pad_are_no_fault():
    hdus = camera()[:-1]
    hdus[-1].data[:] = 0
    hdus.writeto("a.fits", checksum=True)
    fits.writeto("b.fits", noise(), header())
    os.truncate("a.fits", Path("a.fits").stat().st_size + 2880)
    os.truncate("b.fits", 2880 * 1000)
    frames = list_images(["a.fits", "b.fits"])
    assert [frame.problem for frame in frames] == [None] * 3
    assert np.array_equal(frames[2].load().data, noise())


def test_a_packed_file_is_unpacked_once_from_reading_to_writing(monkeypatch):
    mosaic = simulate_mosaic(1, 1, chips=2, size=128)
    chips = [fits.ImageHDU(hdu.data, hdu.header, "SCI") for hdu in mosaic.render()]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a.fits.gz")
    mosaic.reference.write("stars.ecsv", overwrite=True)
    size, unpacked, read = (
        len(gzip.decompress(Path("a.fits.gz").read_bytes())),
        [],
        gzip.GzipFile.read,
    )
    monkeypatch.setattr(
        gzip.GzipFile, "read", lambda f, n: unpacked.append(len(b := read(f, n))) or b
    )
    assert main(["refine", "a.fits.gz", "-r", "stars.ecsv", "-o", "out", "-j", "1"]) == 0
    assert 1 <= sum(unpacked) / size < 1.1
    assert np.array_equal(fits.getdata("out/a.fits.gz", 4), chips[3].data)


def test_with_no_room_to_unpack_a_file_its_chips_are_read_in_one_pass(monkeypatch):
    monkeypatch.setattr(packed, "_DISK_SHARE", 0)
    monkeypatch.setattr(packed, "_unpacked", {})
    kinds = [(name, chip) for name in ("SCI", "ERR") for chip in range(1, 13)]
    chips = [fits.ImageHDU(abs(noise(chip)), header(), name, ver=chip) for name, chip in kinds]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("a.fits.gz")
    frames, unpacked, read = list_images("a.fits.gz"), [], gzip.GzipFile.read
    monkeypatch.setattr(gzip.GzipFile, "read", lambda f, n: unpacked.append(n) or read(f, n))
    for chip, frame in enumerate(frames, 1):
        pixels = frame.load()
        assert np.array_equal([pixels.data, pixels.error], [abs(noise(chip))] * 2)
    assert 1 < sum(unpacked) / len(gzip.decompress(Path("a.fits.gz").read_bytes())) < 2
    assert packed.read_span(Path("a.fits.gz"), 0, 6) == b"SIMPLE"


def test_the_command_starts_before_anything_slow_is_imported():
    script = "import sys, astro_ptgrefine.cli; sys.exit('numpy' in sys.modules)"
    root = Path(astro_ptgrefine.__file__).parent.parent
    assert subprocess.run([sys.executable, "-c", script], cwd=root).returncode == 0
    assert all(hasattr(astro_ptgrefine, name) for name in [*astro_ptgrefine.__all__, "exceptions"])
    assert not hasattr(astro_ptgrefine, "nothing")
