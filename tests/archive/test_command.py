import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from astro_ptgrefine import Catalog, build_catalog
from astro_ptgrefine.archive import merge, mosaic, run
from astro_ptgrefine.cli import main
from astro_ptgrefine.cli.arguments import Status
from tests.archive.archives import header_of, simulate_archive, write_images, write_lists
from tests.catalog.baselines import as_objects, recovered


@pytest.fixture(scope="module")
def archive():
    return simulate_archive()


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lists(archive, tmp_path):
    return write_lists(tmp_path, archive.catalogs, map(header_of, archive.wcs))


@pytest.fixture
def sizes_done(monkeypatch):
    """The number of frames of each mosaic that gets matched."""
    sizes, assemble = [], mosaic.assemble

    def counting(observed, *args, **options):
        sizes.append(len(observed.wcs))
        return assemble(observed, *args, **options)

    monkeypatch.setattr(mosaic, "assemble", counting)
    return sizes


def catalog(*arguments, status=Status.COMPLETE):
    # In this process, unless a test asks otherwise, so that it can count the work.
    jobs = [] if {"-j", "--jobs", "--scheduler"} & set(arguments) else ["--jobs", "1"]
    assert main(["catalog", *arguments, *jobs, "-o", "out.fits", "--overwrite"]) == status
    found = Catalog.read("out.fits")
    found.detections.sort(["frame", "row"])
    return found


def sky(table):
    return SkyCoord(table["ra"], table["dec"])


def test_the_file_is_what_build_catalog_gives(archive, tmp_path):
    order = np.random.default_rng(0).permutation(10)
    labels = {"filters": list("grgigrgrzz"), "visits": [1] * 10}
    headers = [
        header_of(w, FILTER=f, VISIT=1)
        for w, f in zip(archive.true_wcs, labels["filters"], strict=True)
    ]
    tables = [table.copy() for table in archive.catalogs]
    tables[0]["note"], tables[9]["note"], tables[4]["id"] = "a", "a longer note", 7
    paths = np.array(write_lists(tmp_path, tables, headers))[order]
    found = catalog(*paths.tolist(), "--no-refine")
    expected = build_catalog(
        *([items[k] for k in order] for items in (tables, archive.true_wcs)),
        **{name: [values[k] for k in order] for name, values in labels.items()},
    )
    assert found.frames["name"].tolist() == paths.tolist()
    assert found.frames["mosaic"].tolist() == expected.frames["mosaic"].tolist()
    ours, theirs = (c.objects[c.detections["object_id"]] for c in (found, expected))
    assert as_objects(np.asarray(ours["object_id"])) == as_objects(np.asarray(theirs["object_id"]))
    assert set(ours.colnames) == set(theirs.colnames)
    for name in ours.colnames[1:]:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-4, err_msg=name)
    for name in ("frame", "row", "x", "note", "id"):
        assert found.detections[name].tolist() == expected.detections[name].tolist()
    assert len(found.non_detections) == len(expected.non_detections) > 0
    assert not Path("out.fits.parts").exists()


@pytest.mark.parametrize("form", ["pixels", "sky"])
def test_it_refines_first(archive, tmp_path, form):
    tables = archive.catalogs
    if form == "sky":
        tables = [
            Table(w.pixel_to_world_values(t["x"], t["y"]), names=["ra", "dec"], units=["deg"] * 2)
            for t, w in zip(tables, archive.wcs, strict=True)
        ]
    archive.reference.write("stars.ecsv")
    found = catalog(*write_lists(tmp_path, tables, map(header_of, archive.wcs)), "-r", "stars.ecsv")
    assert found.frames["refined"].all()
    assert recovered(archive.star_ids, found.detections["object_id"]) > 0.98
    true = [
        w.pixel_to_world(t["x"], t["y"])
        for t, w in zip(archive.catalogs, archive.true_wcs, strict=True)
    ]
    assert np.median(sky(found.detections).separation(np.concatenate(true))) < 60 * u.mas


@pytest.mark.parametrize(("covered", "untied"), [(1, 7), (2, 3)])
def test_frames_that_miss_the_reference_are_not_success(
    archive, lists, sizes_done, capsys, covered, untied
):
    archive.mosaics[covered].reference.write("stars.ecsv")
    for matched in ([4, 3], []):  # the second run resumes
        sizes_done.clear()
        arguments = *lists[:3], *lists[4:8], "-r", "stars.ecsv", "--work-dir", "work"
        frames = catalog(*arguments, status=Status.PARTIAL).frames
        assert sizes_done == matched
        assert f"{untied} of 7 frames are not tied to the reference" in capsys.readouterr().err
        assert frames["refined"].all()
        assert sum("no reference star is near" in s for s in frames["status"]) == untied


@pytest.mark.parametrize("options", [[], ["--work-dir", "work"]])
def test_missing_folders_are_made(lists, options):
    assert main(["catalog", *lists[:3], "-o", "a/b/out.fits", *options]) == Status.COMPLETE
    Catalog.read("a/b/out.fits").write("c/d/out.fits")
    found = Catalog.read("c/d/out.fits")
    angles = (
        found.objects["ra_err", "dec_err", "scatter"],
        found.detections["position_err", "residual"],
    )
    assert {column.unit for table in angles for column in table.itercols()} == {u.arcsec}


def test_images(archive, tmp_path):
    found = catalog(*write_images(tmp_path, archive))
    assert found.frames["refined"].tolist() == [True] * 3 + [False] + [True] * 6
    assert found.frames["status"][3] == "overlaps no other frame"
    assert np.sum(found.objects["n_detections"] > 1) > 80
    assert np.nanmedian(found.objects["scatter"]) < 150 * u.mas


def test_every_way_to_give_a_header(archive, lists):
    expected = catalog(*lists, "--no-refine")
    Path("in").mkdir()
    lines = ["# header, sources", ""]
    for k, (table, wcs) in enumerate(zip(archive.catalogs, archive.wcs, strict=True)):
        table.write(f"in/table {k}.csv")
        header, name = header_of(wcs), f"h{k}"
        if k == 0:
            fits.writeto(f"in/{name}", np.zeros((256, 256), np.uint8), wcs.to_header())
        elif k == 1:  # with no size
            wcs.to_header().totextfile(f"in/{name}")
        elif k == 2:
            cards = np.array([([*map(str, header.cards), "END"],)], [("c", "S80", len(header) + 1)])
            hdus = [fits.BinTableHDU(cards, name="LDAC_IMHEAD"), fits.table_to_hdu(table)]
            fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(f"in/{name}")
        elif k == 3:
            hdu = fits.table_to_hdu(table)
            hdu.header.update(header)
            hdu.writeto(f"in/{name}")
        elif k == 4:  # an image's header, without the image
            fits.PrimaryHDU(np.zeros((256, 256)), wcs.to_header()).header.tofile(f"in/{name}")
        else:
            header.tofile(f"in/{name}", sep="\r\n" * (k % 2), padding=k % 2 == 0)
        lines.append(name if k in (2, 3) else f'{name}{" ,;"[k % 3]}"table {k}.csv"')
    Path("in/files.txt").write_text("\r\n".join(lines), encoding="utf-8-sig")
    found = catalog("--list", "in/files.txt", "--no-refine")
    assert sky(found.detections).separation(sky(expected.detections)).max() < 0.01 * u.mas
    assert found.detections["object_id"].tolist() == expected.detections["object_id"].tolist()
    keep = np.arange(10) != 1
    assert u.allclose(found.frames["footprint_ra"][keep], expected.frames["footprint_ra"][keep])


def test_source_lists_are_paired_with_headers_by_name(archive):
    for k, name in enumerate("ab"):
        header_of(archive.wcs[k]).totextfile(f"{name}.hdr")
        archive.catalogs[k].write(f"{name}.csv")
    found = catalog("a.hdr", "b.hdr", "--catalogs", "b.csv", "a.csv")
    assert found.frames["refined"].all()
    assert found.detections["x"][0] == archive.catalogs[0]["x"][0]


KILLED_AT_THE_THIRD = """
import os, sys
from astro_ptgrefine.archive import mosaic
from astro_ptgrefine.cli import main
calls, assemble = [], mosaic.assemble
def dying(*args, **options):
    calls.append(1)
    return os._exit(9) if len(calls) == 3 else assemble(*args, **options)
mosaic.assemble = dying
main(sys.argv[1:])
"""


def test_it_resumes_after_a_kill(lists, sizes_done):
    command = [sys.executable, "-c", KILLED_AT_THE_THIRD, "catalog", *lists, "-o", "out.fits"]
    command += ["--jobs", "1"]
    assert subprocess.run(command, check=False).returncode == 9
    assert not Path("out.fits").exists()
    catalog(*lists)
    assert sizes_done == [2, 1]
    resumed = Path("out.fits").read_bytes()
    catalog(*lists)
    assert Path("out.fits").read_bytes() == resumed


def test_stale_work_is_not_reused(archive, lists, sizes_done):
    def redone(*options):
        sizes_done.clear()
        catalog(*lists, "--work-dir", "work", *options)
        return sorted(sizes_done)

    assert (redone(), redone()) == ([1, 2, 3, 4], [])
    before = Path(lists[0]).stat()
    fits.setval(lists[0], "FILTER", value="g")
    os.utime(lists[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    assert redone() == [3]
    lists.pop(4)
    assert redone() == [3]
    for part in Path("work").iterdir():
        part.write_bytes(part.read_bytes()[:-1])
    assert len(redone()) == len(redone("--fit", "shift")) == 4
    for rows in (slice(None), slice(1, None)):
        archive.reference[rows].write("stars.ecsv", overwrite=True)
        assert len(redone("-r", "stars.ecsv")) == 4


def test_a_failing_mosaic_is_reported_and_alone_retried(lists, sizes_done, monkeypatch, capsys):
    assemble = mosaic.assemble

    def failing(observed, *args, **options):
        if len(observed.wcs) == 3:
            raise MemoryError("too big")
        return assemble(observed, *args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(mosaic, "assemble", failing)
        found = catalog(*lists, status=Status.PARTIAL)
    assert "list00.fits (frames: 3) failed. MemoryError: too big" in capsys.readouterr().err
    assert set(found.detections["frame"]) == set(range(3, 10))
    assert all("too big" in status for status in found.frames["status"][:3])
    assert len(found.cone_search(SkyCoord(0, 20, unit="deg"), 1 * u.deg).non_detections) == 0
    sizes_done.clear()
    catalog(*lists)
    assert sizes_done == [3]


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must inherit a patch")
@pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")
def test_a_mosaic_that_kills_its_process_does_not_stop_the_rest(lists, monkeypatch):
    assemble = mosaic.assemble

    @contextmanager
    def forking(jobs, scheduler=None):
        with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
            yield pool

    def dying(observed, *args, **options):
        return os._exit(1) if len(observed.wcs) == 3 else assemble(observed, *args, **options)

    monkeypatch.setattr(run, "open_executor", forking)
    monkeypatch.setattr(mosaic, "assemble", dying)
    found = catalog(*lists, "--jobs", "2", status=Status.PARTIAL)
    assert ["died" in status for status in found.frames["status"]] == [True] * 3 + [False] * 7


def test_bad_files_cost_only_themselves(lists, capsys):
    Path(lists[4]).write_bytes(b"")
    fits.setval(lists[9], "TTYPE1", value="other", ext=1)
    found = catalog(*lists, "absent.fits", status=Status.PARTIAL)
    assert np.flatnonzero(found.frames["mosaic"] < 0).tolist() == [4, 9, 10]
    assert set(found.detections["frame"]) == set(range(9)) - {4}
    messages = capsys.readouterr().err
    assert all(name in messages for name in ("list04.fits", "list09.fits", "absent.fits"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o out.fits", "no input files"),
        ("absent.fits -o out.fits", "No frame could be used"),
        ("list00.fits -o list01.fits", "--overwrite"),
        ("list00.fits -o list00.fits --overwrite", "one of the inputs"),
        ("list00.fits ./list00.fits -o out.fits", "given twice"),
        ("list0*.fits --catalogs a.csv -o out.fits", "1 files for 10"),
        ("list00.fits --no-refine --fit shift -o out.fits", "--fit has no effect"),
        ("list00.fits --filter-key BAND -o out.fits", "No header has BAND"),
        ("list00.fits -o out.fits.csv", "End the name in .fits"),
        ("list00.fits -o list01.fits/out.fits", "list01.fits is not a folder"),
        ("list00.fits --reference-columns ra=a,dec=b -o out.fits", "without --reference"),
        (". -o out.fits", "is a folder. Give the files in it, such as"),
    ],
)
def test_refusals(lists, capsys, arguments, message):
    assert main(["catalog", *arguments.split()]) == Status.FAILED
    out, err = capsys.readouterr()
    assert message in err
    assert out == ""
    assert not list(Path().glob("out.fits*"))


def test_memory_is_set_by_the_largest_mosaic(tmp_path, monkeypatch):
    monkeypatch.setattr(merge, "_ROWS_AT_ONCE", 5000)
    archive = simulate_archive([1] * 12, stars=5000)
    paths, peaks = write_lists(tmp_path, archive.catalogs, map(header_of, archive.wcs)), []
    for count in (3, 12):
        tracemalloc.start()
        assert main(["catalog", *paths[:count], "-o", f"{count}.fits"]) == Status.COMPLETE
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
