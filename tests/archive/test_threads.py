"""Mosaics on threads, as on a Dask worker that has several."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from astro_ptgrefine import InputWarning
from astro_ptgrefine.archive import mosaic, run
from astro_ptgrefine.cli import main
from astro_ptgrefine.core import quiet
from astro_ptgrefine.inputs.doubts import report_doubt
from tests.archive.archives import simulate_archive, write_images
from tests.core.threads import PATIENCE, state_of_warnings


@pytest.fixture
def run_on_threads(tmp_path, monkeypatch, capsys):
    """Catalogs two images in mosaics of these sizes, and counts the notes on each."""

    def count_notes(sizes):
        images = write_images(tmp_path, simulate_archive(sizes))
        before = state_of_warnings()
        with ThreadPoolExecutor(2) as pool:
            monkeypatch.setattr(run, "open_executor", lambda *_: nullcontext(pool))
            assert main(["catalog", *images, "-o", str(tmp_path / "out.fits")]) == 0
        assert state_of_warnings() == before
        errors = capsys.readouterr().err
        return [errors.count(f"a doubt of image0{k}.fits") for k in range(2)]

    return count_notes


def test_the_images_of_a_mosaic_load_side_by_side_and_keep_their_doubts(
    run_on_threads, monkeypatch
):
    both_loading, load_tables = threading.Barrier(2), mosaic.load_tables

    def doubting(found, settings):
        with quiet.quiet():  # as if the other thread were clipping the sky
            both_loading.wait(PATIENCE)
            report_doubt("a list", f"a doubt of {found[0].frame.name}")
            both_loading.wait(PATIENCE)
        return load_tables(found, settings)

    monkeypatch.setattr(mosaic, "load_tables", doubting)
    assert run_on_threads((2,)) == [1, 1]


def could_record():
    lock = quiet._guard.recording
    if is_free := lock.acquire(blocking=False):
        lock.release()
    return is_free


def test_each_mosaic_notes_its_own_warnings(run_on_threads, monkeypatch):
    both_started, process, load = threading.Barrier(2), run.process_mosaic, mosaic._load

    def together(*args, **kwargs):
        both_started.wait(PATIENCE)
        process(*args, **kwargs)

    def doubting(one, *args):
        with ThreadPoolExecutor(1) as other:
            assert not other.submit(could_record).result()
        warnings.warn(f"a doubt of {one.entries[0].path.name}", InputWarning, stacklevel=1)
        return load(one, *args)

    monkeypatch.setattr(run, "process_mosaic", together)
    monkeypatch.setattr(mosaic, "_load", doubting)
    assert run_on_threads((1, 1)) == [1, 1]
