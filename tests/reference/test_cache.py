"""The tiles on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from astro_ptgrefine import conf, fetch_reference
from astro_ptgrefine.exceptions import ReferenceWarning
from astro_ptgrefine.reference import cache
from tests.reference.frames import frame, rows_of, stars_round


def files():
    return [path for path in Path(conf.cache_dir).rglob("*") if path.is_file()]


@pytest.mark.parametrize("catalog", ["gaia", "2mass"])
def test_a_rerun_needs_no_service(catalog_server, catalog):
    first = fetch_reference(frame(), catalog)
    catalog_server.faults = {name: [503] for name in ("esa", "irsa", "vizier")}
    assert fetch_reference(frame(), catalog).as_array().tobytes() == first.as_array().tobytes()
    assert len(catalog_server.requests) == 1


def test_refined_frames_and_subsets_reuse_the_tiles(catalog_server):
    fetch_reference([frame(), frame(150.1)])
    for frames in ([frame(150.001), frame(150.101)], [frame()]):
        before = len(catalog_server.requests)
        cached = fetch_reference(frames)
        assert len(catalog_server.requests) == before
        assert rows_of(cached) == rows_of(fetch_reference(frames, cache=False))


def test_another_area_selection_or_format_is_fetched_anew(catalog_server, monkeypatch):
    fetch_reference(frame())
    fetch_reference(frame(150.05))
    fetch_reference(frame(), max_mag=15)
    fetch_reference(frame(), quality_cuts=False)
    monkeypatch.setattr(cache, "FORMAT_VERSION", cache.FORMAT_VERSION + 1)
    fetch_reference(frame())
    assert len(catalog_server.requests) == 5


@pytest.fixture
def version_1(catalog_server):
    """The cache that release 0.1.0 wrote for twelve stars: Gaia, Gaia to G = 15, and 2MASS."""
    shutil.copytree(Path(__file__).parent / "data", conf.cache_dir)
    catalog_server.set_sky(*stars_round([frame()], 12, 0.08), pmra=3.0)


@pytest.mark.usefixtures("version_1")
@pytest.mark.parametrize("options", [{}, {"max_mag": 15}, {"catalog": "2mass"}], ids=str)
def test_tiles_of_version_1_serve_with_no_network(catalog_server, options):
    stored = fetch_reference(frame(), **options)
    assert catalog_server.requests == []
    fresh = fetch_reference(frame(), cache=False, **options)
    assert stored.colnames == fresh.colnames
    assert stored.meta == fresh.meta
    assert rows_of(stored) == rows_of(fresh) != []
    for name in stored.colnames[1:]:
        expected = np.nan if "parallax" in name else np.asarray(fresh[name])
        np.testing.assert_allclose(np.asarray(stored[name]), expected, rtol=1e-12)


@pytest.mark.usefixtures("version_1")
@pytest.mark.parametrize("catalog", ["gaia", "2mass"])
def test_tiles_of_both_versions_join(catalog_server, catalog):
    catalog_server.set_sky(*stars_round([frame(), frame(155)], 40, 0.08))
    assert len(fetch_reference([frame(), frame(155)], catalog)) > 20
    assert len(catalog_server.requests) == 1


@pytest.mark.usefixtures("version_1")
def test_a_tile_of_version_1_that_esa_cut_off_is_fetched_again(catalog_server):
    for path in files():
        with np.load(path) as content:
            arrays = dict(content)
        np.savez(path, **arrays | {"stars": np.resize(arrays["stars"], 50_000)})
    catalog_server.set_sky(*stars_round([frame()], 30, 0.08))
    assert len(fetch_reference(frame(), "2mass")) == 12

    catalog_server.faults = {"esa": [403], "vizier": [403]}
    with pytest.warns(ReferenceWarning, match="complete only to G = 19"):
        assert len(fetch_reference(frame())) == 12
    catalog_server.faults = {}
    for _ in range(2):
        assert len(fetch_reference(frame())) == 30
    assert len(catalog_server.requests) == 3


def test_the_cache_can_be_left_alone(catalog_server):
    fetch_reference(frame(), cache=False)
    assert files() == []


def test_a_damaged_file_is_fetched_again(catalog_server):
    expected = fetch_reference(frame()).as_array().tobytes()
    (path,) = files()
    whole = path.read_bytes()
    flipped = [
        whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in (90, 5000, len(whole) - 30)
    ]
    for damaged in (b"", whole[: len(whole) // 2], *flipped):
        path.write_bytes(damaged)
        assert fetch_reference(frame()).as_array().tobytes() == expected


def test_an_interrupted_write_leaves_no_tile(catalog_server, monkeypatch):
    def interrupted(path, **arrays):
        path.write_bytes(b"PK half a file")
        assert [file.name[0] for file in files()] == ["."]  # all that a kill would leave
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fetch_reference(frame())
    assert files() == []


def test_an_unwritable_cache_costs_only_a_warning(catalog_server, tmp_path):
    (tmp_path / "file").touch()
    with (
        conf.set_temp("cache_dir", str(tmp_path / "file")),
        pytest.warns(ReferenceWarning, match="cache_dir") as caught,
    ):
        assert len(fetch_reference([frame(149.6, 1.6), frame(150.4, 2.4)])) > 100
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_two_processes_share_a_cache_set_in_the_configuration_file(catalog_server, tmp_path):
    code = (
        "from astro_ptgrefine import fetch_reference; from tests.reference.frames import frame;"
        "print(sum(len(fetch_reference(frame(149.7 + i / 10))) for i in range(6)))"
    )
    env = os.environ | catalog_server.write_config(tmp_path / "home")
    options = {"env": env, "cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE}
    runs = [subprocess.Popen([sys.executable, "-W", "error", "-c", code], **options) for _ in "ab"]
    counts = [int(run.communicate()[0]) for run in runs]
    asked = len(catalog_server.requests)
    assert counts == [sum(len(fetch_reference(frame(149.7 + i / 10))) for i in range(6))] * 2
    assert len(catalog_server.requests) == asked
    assert len(files()) == 6
