"""Fixtures for the tests and the doctests."""

import os
from pathlib import Path

import pytest
from astropy.utils import iers
from hypothesis import settings

REAL_DATA = Path(__file__).resolve().parent.parent / "shared" / "real"

iers.conf.auto_download = False
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real frames and headers, which is not part of the repository."""
    if not REAL_DATA.is_dir():
        pytest.skip(f"{REAL_DATA} is absent")
    return REAL_DATA


@pytest.fixture(autouse=True)
def _doctests_write_to_scratch(request):
    if isinstance(request.node, pytest.DoctestItem):
        folder = request.getfixturevalue("tmp_path")
        if kept := os.environ.get("PTGREFINE_EXAMPLES"):  # so that a second run finds their files
            (folder := Path(kept, request.node.name)).mkdir(parents=True, exist_ok=True)
        request.getfixturevalue("monkeypatch").chdir(folder)


@pytest.fixture(scope="session", autouse=True)
def _catalog_services_are_off(tmp_path_factory):
    """Blank the addresses of the services, for this process and for the commands that it starts."""
    from astro_ptgrefine.reference import conf

    home = tmp_path_factory.mktemp("settings")
    settings = {"esa_url": "", "irsa_url": "", "vizier_url": "", "cache_dir": str(home / "cache")}
    (home / "astropy").mkdir()
    lines = "".join(f'{name} = "{value}"\n' for name, value in settings.items())
    (home / "astropy" / "astro_ptgrefine.cfg").write_text(lines)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(home))
        patch.delenv("ASTROPY_CONFIG_DIR", raising=False)
        for name, value in settings.items():
            setattr(conf, name, value)
        yield


@pytest.fixture
def catalog_server(tmp_path):
    """A loopback server that stands in for the catalog services; see tests/reference/server.py."""
    from tests.reference.server import CatalogServer

    with CatalogServer(tmp_path / "reference-cache") as server:
        yield server


@pytest.fixture(autouse=True)
def _doctests_fetch_from_loopback(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("catalog_server")
