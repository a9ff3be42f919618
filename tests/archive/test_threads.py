"""Mosaics on threads, as on a Dask worker that has several."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

from astro_ptgrefine import InputWarning
from astro_ptgrefine.archive import mosaic, run
from astro_ptgrefine.cli import main
from tests.archive.archives import simulate_archive, write_images
from tests.core.threads import PATIENCE


@pytest.mark.parametrize("sizes", [(1, 1), (2,)], ids=["a mosaic each", "an image each"])
def test_threads_load_side_by_side_and_each_warning_is_noted_once(
    sizes, tmp_path, monkeypatch, capsys
):
    both_loading, load_tables = threading.Barrier(2), mosaic.load_tables

    def doubting(found, settings):
        both_loading.wait(PATIENCE)
        warnings.warn(f"a doubt of {found[0].frame.name}", InputWarning, stacklevel=1)
        both_loading.wait(PATIENCE)
        return load_tables(found, settings)

    monkeypatch.setattr(mosaic, "load_tables", doubting)
    images = write_images(tmp_path, simulate_archive(sizes))
    with ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr(run, "open_executor", lambda *_: nullcontext(pool))
        assert main(["catalog", *images, "-o", str(tmp_path / "out.fits")]) == 0
    errors = capsys.readouterr().err
    assert [errors.count(f"a doubt of image0{k}.fits") for k in range(2)] == [1, 1]
