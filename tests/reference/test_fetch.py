"""What is fetched: the area, the cuts, the units and the row limits."""

import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from astro_ptgrefine import conf, fetch_reference
from astro_ptgrefine.exceptions import ReferenceServiceError, ReferenceWarning
from astro_ptgrefine.inputs.reference import read_reference
from astro_ptgrefine.reference.tiles import Cone, footprint_discs, make_tiles
from tests.reference.frames import frame, rows_of, rows_within, stars_round
from tests.reference.server import unit_vectors

# The frames, the reach of the simulated sky, and the most queries that will do.
SCENES = {
    "one frame": ([frame()], 0.4, 1),
    "stack": ([frame(roll=7 * i) for i in range(30)], 0.4, 1),
    "across RA 0": ([frame(ra % 360, -30) for ra in (-0.15, 0, 0.15)], 0.4, 1),
    "north pole": ([frame(0, 90), *(frame(ra, 89.85) for ra in range(0, 360, 60))], 0.4, 1),
    "south pole": ([frame(123, -89.99)], 0.4, 1),
    "strip": ([frame(ra % 360, 0) for ra in np.arange(-4, 4, 0.08)], 0.4, 20),
    "scattered": (
        [frame(ra, d + i / 9) for ra, d in [(5, 0), (185, 0), (9, 70)] for i in (0, 1)],
        0.4,
        3,
    ),
    "long detector": ([frame(shape=(12000, 300), roll=40)], 2, 8),
    "wide field": ([frame(scale=25)], 5, 45),  # two for each square degree
}


@pytest.mark.parametrize("scene", SCENES)
def test_the_footprints_are_covered_by_a_few_tiles(catalog_server, scene):
    frames, reach, most = SCENES[scene]
    ra, dec = stars_round(frames, 3000, reach)
    catalog_server.set_sky(ra, dec)
    scale = np.abs(np.linalg.det(frames[0].wcs.cd)) ** 0.5 * u.deg
    rows = rows_of(fetch_reference(frames, margin=40 * scale))
    assert len(rows) == len(set(rows))
    assert set(rows) >= rows_within(frames, ra, dec, 39.5) != set()
    assert set(rows) <= rows_within(frames, ra, dec, 400)
    assert len(catalog_server.cones) <= most
    assert max(radius for *_, radius in catalog_server.cones) < 1.02


def test_the_default_margin_is_a_quarter_of_the_frame(catalog_server):
    ra, dec = stars_round([frame()], 3000, 0.3)
    catalog_server.set_sky(ra, dec)
    assert set(rows_of(fetch_reference(frame()))) >= rows_within([frame()], ra, dec, 149.5)


@settings(max_examples=20)
@given(
    st.floats(0, 360),
    st.floats(-90, 90),
    st.floats(0.05, 30),
    st.integers(30, 900),
    st.floats(0, 200),
)
def test_the_tiles_hold_any_frame_and_its_margin(ra, dec, scale, height, margin):
    wcs = frame(ra, dec, (600, height), scale, roll=ra)
    corners = unit_vectors(*wcs.calc_footprint(center=False).T)
    discs = footprint_discs(corners[None], np.radians([margin * scale / 3600]))
    cones = np.array([tile.enclosing_cone() for tile in make_tiles(discs, 1000)])
    rng = np.random.default_rng(0)
    turn = rng.uniform(0, 2 * np.pi, 500)
    edge = np.clip(rng.uniform(-0.5, 1.5, (500, 2)), 0, 1) * (600, height) - 0.5
    pixels = edge + 0.999 * margin * np.column_stack([np.cos(turn), np.sin(turn)])
    points = unit_vectors(*wcs.wcs_pix2world(pixels, 0).T)
    chords = np.linalg.norm(points[:, None] - unit_vectors(*cones.T[:2]), axis=-1)
    assert np.all((chords <= np.radians(cones[:, 2]) * (1 + 1e-6)).any(axis=1))


def test_the_tiles_hold_a_survey_of_many_frames():
    places = np.random.default_rng(0).uniform(-1.5, 1.5, (6000, 1, 2))
    corners = unit_vectors(*(places + 0.08 * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])).T)
    discs = footprint_discs(corners.transpose(1, 0, 2), np.full(6000, 1e-4))
    cones = np.array([tile.enclosing_cone() for tile in make_tiles(discs, 1000)])
    chords = np.linalg.norm(corners[..., None, :] - unit_vectors(*cones.T[:2]), axis=-1)
    assert np.all((chords <= np.radians(cones[:, 2]) - 0.9e-4).any(axis=-1))
    assert len(cones) <= 20


@pytest.mark.parametrize("first", [True, False], ids=["archive", "vizier"])
def test_gaia_comes_with_units_epoch_and_unknown_motions(catalog_server, first):
    catalog_server.faults = {} if first else {"esa": [503]}
    motion = np.array([5.0, np.nan])
    catalog_server.set_sky(
        [150.01, 150], [2, 2.01], [15, 12], pmra=motion, pmdec=-2 * motion, parallax=motion / 2
    )
    stars = fetch_reference(frame())
    assert rows_of(stars) == [1, 0]
    assert_array_equal(stars["ra"].to_value(u.deg), [150, 150.01])
    assert_allclose(stars["ra_err"].to_value(u.mas), 0.3)
    assert_allclose(stars["dec_err"].to_value(u.mas), 0.2)
    assert_allclose(stars["ra_dec_corr"], 0.25)
    assert_allclose(stars["pmdec"].to_value(u.mas / u.yr), [np.nan, -10])
    assert_allclose(stars["pmra_err"][1].to_value(u.mas / u.yr), 0.4)
    assert_allclose(stars["parallax"].to_value(u.mas), [np.nan, 2.5])
    assert_allclose(stars["parallax_err"][1].to_value(u.mas), 0.1)
    assert_array_equal(stars["ref_epoch"], 2016)
    assert_array_equal(stars["mag"].value, [12, 15])


@pytest.mark.parametrize("first", [True, False], ids=["archive", "vizier"])
def test_2mass_comes_with_its_ellipse_and_date(catalog_server, first):
    catalog_server.faults = {} if first else {"irsa": [503]}
    catalog_server.set_sky([150.01] * 3, [2, 2.01, 2.02], [10, 11, 12], err_ang=[0, 90, 45])
    stars = fetch_reference(frame(), "2MASS")
    assert_allclose(stars["ra_err"].to_value(u.mas), [60, 80, 5000**0.5])
    assert_allclose(stars["dec_err"].to_value(u.mas), [80, 60, 5000**0.5])
    assert_allclose(stars["ra_dec_corr"], [0, 0, 0.28], atol=1e-9)
    assert_allclose(stars["ref_epoch"], 1999.0, atol=1e-6)
    assert "pmra" not in stars.colnames


@pytest.mark.parametrize("down", [{}, {"esa": [503], "irsa": [503]}], ids=["archive", "vizier"])
def test_cuts_apply_and_can_be_lifted(catalog_server, down):
    catalog_server.faults = down
    catalog_server.set_sky(
        150 + np.arange(5) / 100,
        np.full(5, 2.0),
        np.arange(10.0, 15),
        ruwe=[1, 3, np.nan, 1.39, 1.41],
        cc_flg=["000", "0c0", "000", "000", "000"],
        gal_contam=[0, 0, 2, 0, 0],
        mp_flg=[0, 0, 0, 1, 0],
    )
    assert rows_of(fetch_reference(frame())) == [0, 2, 3]
    assert rows_of(fetch_reference(frame(), "2mass")) == [0, 4]
    for catalog in ("gaia", "2mass"):
        assert len(fetch_reference(frame(), catalog, quality_cuts=False)) == 5
        limited = fetch_reference(
            frame(), catalog, quality_cuts=False, min_mag=11, max_mag=13 * u.mag
        )
        assert rows_of(limited) == [1, 2, 3]


@pytest.mark.parametrize("count", [99, 100, 101, 450])
@pytest.mark.parametrize("limit_is_the_servers", [False, True])
def test_a_full_tile_is_split_until_it_is_complete(catalog_server, count, limit_is_the_servers):
    mag = np.round(np.random.default_rng(2).uniform(12, 20, count), 1)  # many ties
    mag[::30] = np.nan
    catalog_server.set_sky(*stars_round([frame()], count, 0.08), mag)
    catalog_server.row_cap = 100 if limit_is_the_servers else None
    with conf.set_temp("row_limit", 5000 if limit_is_the_servers else 100):
        assert sorted(rows_of(fetch_reference(frame()))) == list(range(count))
    assert (len(catalog_server.requests) > 1) == (count > 100)


def test_a_limit_that_the_service_hides_is_noticed(catalog_server):
    catalog_server.set_sky(*stars_round([frame()], 2300, 0.08))
    catalog_server.row_cap, catalog_server.hides_overflow = 1000, True
    assert sorted(rows_of(fetch_reference(frame()))) == list(range(2300))
    assert all("TOP 50000 " in query for _, query in catalog_server.requests)


def test_gaia_dr4_has_its_own_epoch_and_no_stand_in(catalog_server):
    assert_array_equal(fetch_reference(frame(), "gaia-dr4")["ref_epoch"], 2017.5)
    assert_array_equal(fetch_reference(frame(), "gaia")["ref_epoch"], 2016)
    catalog_server.faults = {"esa": [503]}
    with pytest.raises(ReferenceServiceError, match="Gaia DR4"):
        fetch_reference(frame(), "gaia-dr4", cache=False)
    assert {service for service, _ in catalog_server.requests} == {"esa"}


@pytest.mark.parametrize("dec", [0, -60, 90])
@pytest.mark.parametrize("halvings", [1, 2, 4])
def test_the_pieces_of_a_cone_cover_it(dec, halvings):
    cones = np.array(Cone(359.9, dec, 1.0).pieces(halvings))
    points = unit_vectors(*stars_round([frame(359.9, dec)], 4000, 1.0))
    chords = np.linalg.norm(points[:, None] - unit_vectors(*cones.T[:2]), axis=-1)
    assert np.all((chords <= np.radians(cones[:, 2])).any(axis=1))
    assert len(cones) <= 2 * 4**halvings


def test_truncation_is_reported_every_time(catalog_server):
    mag = np.linspace(10, 20, 501)
    catalog_server.set_sky(*stars_round([frame()], 501, 0.08), mag)
    with conf.set_temp("row_limit", 100), conf.set_temp("tile_row_limit", 200):
        for _ in range(2):
            with pytest.warns(ReferenceWarning, match="truncated.*complete only to G = 14.00"):
                assert rows_of(fetch_reference(frame())) == list(range(201))
    assert len(catalog_server.requests) == 2
    assert len(fetch_reference(frame())) == 501


def test_a_tile_that_cannot_be_split_is_reported(catalog_server):
    catalog_server.set_sky(*stars_round([frame()], 50, 0.08), np.full(50, 15.0))
    with (
        conf.set_temp("row_limit", 10),
        pytest.warns(ReferenceWarning, match="truncated") as caught,
    ):
        fetch_reference(frame())
    assert caught[0].filename == __file__
    assert len(catalog_server.requests) == 2


@pytest.mark.parametrize("catalog", ["gaia", "2mass"])
@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
def test_a_fetched_table_can_be_saved_and_passed_back(catalog_server, tmp_path, catalog, suffix):
    ra, dec = stars_round([frame()], 20, 0.08)
    catalog_server.set_sky(ra, dec, pmra=np.where(np.arange(20) % 3, 7.0, np.nan), err_ang=30)
    stars = fetch_reference(frame(), catalog)
    path = tmp_path / f"stars.{suffix}"
    stars.write(path, format="votable" if suffix == "vot" else None)
    saved, direct = read_reference(path), read_reference(stars)
    assert np.isfinite(direct.ellipse).all()
    assert np.isfinite(direct.motion[:, 0]).sum() == (13 if catalog == "gaia" else 0)
    for name in ("vector", "ellipse", "flux", "epoch", "motion", "motion_variance", "parallax"):
        assert_allclose(getattr(saved, name), getattr(direct, name), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"catalog": "gaiadr3.other_table"}, "catalog must be 'gaia' or '2mass'"),
        ({"catalog": 'II/349/ps1" WHERE 1=1'}, "an identifier of VizieR"),
        ({"mag_column": "rmag"}, "mag_column is for a VizieR identifier"),
        ({"max_mag": "18 OR 1=1"}, "max_mag must be a magnitude"),
        ({"min_mag": np.nan}, "min_mag must be a magnitude"),
        ({"min_mag": 18, "max_mag": 12}, "brighter"),
        ({"margin": 30}, "margin must be an angle"),
        ({"margin": -1 * u.deg}, "not negative"),
        ({"margin": 60 * u.deg}, "more than 1,000 tiles"),
        ({"wcs": []}, "empty"),
        ({"wcs": [frame(), "a.fits"]}, "frame 1"),
    ],
)
def test_bad_arguments_are_refused_before_any_query(catalog_server, options, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        fetch_reference(**{"wcs": frame()} | options)
    assert catalog_server.requests == []


def test_a_frame_of_unknown_size_is_refused(catalog_server):
    wcs = frame()
    wcs.pixel_shape = None
    with pytest.raises(ValueError, match=r"frame 1.*pixel_shape"):
        fetch_reference([frame(), wcs])


def test_importing_the_package_loads_no_client():
    code = (
        "import sys, astro_ptgrefine; astro_ptgrefine.fetch_reference;"
        "print([m for m in ('requests', 'photutils', 'matplotlib', 'pyvo') if m in sys.modules]);"
        "c = astro_ptgrefine.conf; print([c.esa_url, c.irsa_url, c.vizier_url])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == ["[]", "['', '', '']"]
