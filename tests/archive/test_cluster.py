"""On a real Dask cluster on loopback, which loses a worker part-way through every run."""

import logging
import os

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astro_ptgrefine import Catalog, build_catalog, refine_images, refine_pointing
from astro_ptgrefine.cli import main
from tests.archive.archives import header_of, simulate_archive, write_images, write_lists

distributed = pytest.importorskip("distributed")
TOLERANCE = 0.01 * u.mas


@pytest.fixture(scope="module")
def archive():
    return simulate_archive([2, 3, 2, 2, 3, 2])


@pytest.fixture(autouse=True)
def _a_task_for_each_mosaic(monkeypatch):
    monkeypatch.setattr("astro_ptgrefine.engine.mosaics._BATCH_COST", 100)


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        # The scheduler answers HTTP even with no dashboard, by default on every interface.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, tmp_path):
    """The first worker to finish a second task dies on the spot, and that result with it."""
    grave = str(tmp_path / "killed")

    class Killer(distributed.WorkerPlugin):
        finished = 0

        def transition(self, key, start, finish, **details):
            self.finished += (start, finish) == ("executing", "memory")
            if self.finished == 2:
                try:
                    os.mkdir(grave)  # noqa: PTH102
                except FileExistsError:
                    return
                os._exit(1)

    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        client.register_plugin(Killer(), name="killer")
        yield client
    assert (tmp_path / "killed").exists()


def assert_same_pointing(result, serial):
    assert result.frames["refined"].all()
    for a, b in zip(result.wcs, serial.wcs, strict=True):
        corners = [0, 0, 255, 255], [0, 255, 0, 255]
        assert a.pixel_to_world(*corners).separation(b.pixel_to_world(*corners)).max() < TOLERANCE
    assert u.allclose(result.frames["ra_err"], serial.frames["ra_err"], atol=TOLERANCE)


def assert_same_catalog(found, serial):
    assert np.array_equal(found.detections["object_id"], serial.detections["object_id"])
    a, b = (SkyCoord(c.objects["ra"], c.objects["dec"]) for c in (found, serial))
    assert a.separation(b).max() < TOLERANCE


def test_refine_pointing(archive, client):
    inputs = archive.catalogs, archive.wcs, archive.reference
    assert_same_pointing(refine_pointing(*inputs, executor=client), refine_pointing(*inputs))


def test_refine_images(archive, client, tmp_path):
    inputs = write_images(tmp_path, archive), archive.reference
    assert_same_pointing(refine_images(*inputs, executor=client), refine_images(*inputs))


def test_build_catalog(archive, client):
    inputs = archive.catalogs, archive.true_wcs
    assert_same_catalog(build_catalog(*inputs, executor=client), build_catalog(*inputs))


def test_the_catalog_command(archive, client, tmp_path):
    command = ["catalog", *write_lists(tmp_path, archive.catalogs, map(header_of, archive.wcs))]
    spread, serial = str(tmp_path / "spread.fits"), str(tmp_path / "serial.fits")
    assert main([*command, "-o", spread, "--scheduler", client.scheduler.address]) == 0
    assert main([*command, "-o", serial]) == 0
    assert_same_catalog(Catalog.read(spread), Catalog.read(serial))
