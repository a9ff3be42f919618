"""Extraction on threads, where astropy sets warning filters of its own."""

import io
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits

from astro_ptgrefine import NotRefinedWarning, extract_sources, refine_images
from astro_ptgrefine.extraction import sky
from astro_ptgrefine.extraction.sources import extract_frame
from astro_ptgrefine.imaging import sources
from astro_ptgrefine.io.images import list_images
from astro_ptgrefine.simulate import simulate_mosaic
from tests.core.threads import PATIENCE, leaking_pair, state_of_warnings


@pytest.fixture(scope="module")
def mosaic():
    return simulate_mosaic(4, 3)


@pytest.fixture
def restless_threads():
    """Switch threads as often as the interpreter can."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def test_threads_clip_the_sky_side_by_side(mosaic, monkeypatch):
    both_clipping, met, clip = threading.Barrier(2), threading.Event(), sky.clipped_levels

    def held(*args, **kwargs):
        if not met.is_set():
            both_clipping.wait(PATIENCE)
            met.set()
        return clip(*args, **kwargs)

    images = mosaic.render()[:2]
    extract_sources(images[0])  # a late import may add a filter
    monkeypatch.setattr(sky, "clipped_levels", held)
    before = state_of_warnings()
    with ThreadPoolExecutor(2) as pool:
        assert all(len(table) for table in pool.map(extract_sources, images))
    assert met.is_set()
    assert state_of_warnings() == before


def test_a_run_on_a_pool_still_warns_when_its_tasks_leak_filters(mosaic, monkeypatch):
    leaks = leaking_pair()

    def leaking(frame, **options):
        if leaks:
            leaks.pop()()
        return extract_frame(frame, **options)

    monkeypatch.setattr(sources, "extract_frame", leaking)
    images = mosaic.render()[:2]
    images[1].data[:] = np.random.default_rng(0).normal(size=images[1].shape)
    with ThreadPoolExecutor(2) as pool, pytest.warns(NotRefinedWarning, match="1 of 2"):
        refine_images(images, mosaic.reference, executor=pool)


@pytest.mark.usefixtures("restless_threads")
def test_a_run_on_a_pool_leaves_warnings_as_they_were(mosaic):
    refine_images(mosaic.render(), mosaic.reference)  # a late import may add a filter
    before = state_of_warnings()
    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            refine_images(mosaic.render(), mosaic.reference, executor=pool)
            assert state_of_warnings() == before


class YieldingFile(io.BytesIO):
    """Lets other threads run between a seek and the read that follows it."""

    def seek(self, *args):
        position = super().seek(*args)
        time.sleep(0.001)
        return position


def test_threads_may_share_an_open_file():
    """astropy has a lock for plain images and another for compressed ones, so these mix them."""
    planes = [np.full((64, 64), number, "i4") for number in range(1, 21)]
    kinds, content = [fits.ImageHDU, fits.CompImageHDU] * 10, io.BytesIO()
    hdus = [kind(plane, name="SCI") for kind, plane in zip(kinds, planes, strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(content)
    with fits.open(YieldingFile(content.getvalue())) as opened, ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(lambda frame: frame.load().data, list_images(opened)))
    np.testing.assert_array_equal(loaded, planes)
