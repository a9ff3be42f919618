"""A saved solution comes back whole."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable

from astro_ptgrefine import (
    NotRefinedWarning,
    Refinement,
    apply_solution,
    refine_pointing,
    write_images,
)
from astro_ptgrefine.io.result_tables import write_ecsv
from astro_ptgrefine.io.wcs_bytes import wcs_from_bytes, wcs_to_bytes
from astro_ptgrefine.reuse import storage
from astro_ptgrefine.simulate import simulate_mosaic
from tests.reuse.scenes import apart, header_wcs, refined, save_exposures, small_mosaic
from tests.wcs.kinds import KINDS, REAL, REAL_GWCS, make_header, read, read_real

ODD_NAMES = ["#3.fits", " a b ", "\udce9toile", "星.fits", "two\nlines", 'q"\\x41', "", "null"]


def assert_same_table(found, wanted):
    assert (found.colnames, found.meta) == (wanted.colnames, wanted.meta)
    for name in wanted.colnames:
        np.testing.assert_array_equal(found[name], wanted[name])
        assert type(found[name]) is type(wanted[name])
        assert found[name].info.description == wanted[name].info.description


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    folder, mosaic = tmp_path_factory.mktemp("images"), small_mosaic(3, 2)
    mosaic.catalogs.append(None)
    with pytest.warns(NotRefinedWarning):
        return refined(mosaic, [*save_exposures(mosaic, folder), folder / "\udce9 "], fit="affine")


def test_everything_comes_back(solution, tmp_path):
    solution.write(tmp_path / "new" / "s.fits")
    Refinement.read(tmp_path / "new" / "s.fits").write(tmp_path / "again.fits")
    back = Refinement.read(tmp_path / "again.fits")
    assert_same_table(back.frames, solution.frames)
    assert_same_table(back.matches, solution.matches)
    assert repr(back) == repr(solution)
    assert back.wcs[-1] is None
    assert max(map(apart, back.wcs[:-1], solution.wcs[:-1])) < 1e-4
    assert back.wcs[0].pixel_shape == solution.wcs[0].pixel_shape
    for frames in (None, [4, 1, 4]):
        np.testing.assert_allclose(back.covariance(frames), solution.covariance(frames), 1e-9)
    assert QTable.read(tmp_path / "again.fits", "FRAMES")["ra_err"].unit == u.arcsec


def test_it_plots_as_the_original_does(solution, tmp_path):
    figures = pytest.importorskip("matplotlib.figure")
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from astro_ptgrefine import plot

    def picture(result):
        figure = figures.Figure(dpi=40)
        draws = [getattr(plot, name) for name in plot.__all__ if name.startswith("plot_")]
        draws = [draw for draw in draws if draw not in (plot.plot_motions, plot.plot_track)]
        for draw, ax in zip(draws, figure.subplots(1, len(draws)), strict=True):
            draw(result, ax)
        return FigureCanvasAgg(figure).print_to_buffer()[0]

    solution.write(tmp_path / "s.fits")
    assert picture(Refinement.read(tmp_path / "s.fits")) == picture(solution)


def test_a_saved_solution_writes_its_images(solution, tmp_path):
    solution.write(tmp_path / "s.fits")
    with pytest.warns(Warning, match="does not exist"):
        written = write_images(Refinement.read(tmp_path / "s.fits"), tmp_path)
    assert apart(header_wcs(written[2]), solution.wcs[2]) < 0.01


def test_added_columns_are_kept_and_a_sorted_table_does_no_harm(tmp_path):
    mosaic = small_mosaic(4, 2)
    result = refine_pointing(mosaic.catalogs, mosaic.wcs)
    result.frames["note"] = ODD_NAMES
    result.frames["depth"] = MaskedColumn(range(8), mask=[True] + [False] * 7)
    result.write(tmp_path / "a.fits")
    back = Refinement.read(tmp_path / "a.fits").frames
    assert_same_table(back, result.frames)
    assert back["depth"].mask.tolist() == [True] + [False] * 7
    result.frames.reverse()
    result.write(tmp_path / "b.fits")
    assert np.array_equal(Refinement.read(tmp_path / "b.fits").frames["ra"], back["ra"])


def test_a_large_mosaic_keeps_the_covariance_of_its_middle(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MOST_CORRELATED", 3)
    mosaic = small_mosaic(5, 1)
    result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
    result.write(tmp_path / "s.fits")
    back = Refinement.read(tmp_path / "s.fits")
    for frames in ([1, 2, 3], [0], [4]):
        np.testing.assert_allclose(back.covariance(frames), result.covariance(frames), 1e-6)
    assert np.isnan(back.covariance([0, 1])[:3, 3:]).all()


def test_what_is_no_whole_solution_is_refused(solution, tmp_path):
    solution.write(path := tmp_path / "s.fits")
    with pytest.raises(FileExistsError):
        solution.write(path)
    whole = path.read_bytes()
    with fits.open(path) as hdus:
        last = hdus[-1].fileinfo()
    damaged = whole[: last["datLoc"]] + b"x" + whole[last["datLoc"] + 1 :]
    for content in (whole[: last["hdrLoc"]], whole[:-4000], damaged):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short"):
            Refinement.read(path)
    path.write_bytes(whole)
    fits.setval(path, "PTGRSOLV", value=2)
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        Refinement.read(path)
    with pytest.raises(ValueError, match="is not a solution"):
        Refinement.read(solution._images[0].source)


def test_every_kind_of_wcs_comes_back():
    for kind in KINDS:
        wcs = read(make_header(kind))
        back = wcs_from_bytes(wcs_to_bytes(wcs))
        assert apart(back, wcs) < 1e-3, kind
        assert (back.pixel_shape, list(back.wcs.ctype)) == (wcs.pixel_shape, list(wcs.wcs.ctype))


@pytest.mark.parametrize("name", REAL + REAL_GWCS)
def test_real_wcs_come_back(real_data, name):
    if name in REAL_GWCS:
        pytest.importorskip("gwcs")
    wcs = read_real(real_data / "wcs" / name)[2]
    assert apart(wcs_from_bytes(wcs_to_bytes(wcs)), wcs) < 1e-3


@pytest.mark.parametrize("name", [name for name in ODD_NAMES if name])
def test_any_name_comes_back_from_ecsv(tmp_path, name):
    write_ecsv(QTable({"name": ["a.fits", name], "shift": [1, 2] * u.mas}), tmp_path / "t.ecsv")
    assert QTable.read(tmp_path / "t.ecsv")["name"].tolist() == ["a.fits", name]


def test_the_history_comes_back(tmp_path):
    mosaic = simulate_mosaic(2, 2, scale_sigma=3e-3)
    result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
    result.write(tmp_path / "s.fits")
    assert Refinement.read(tmp_path / "s.fits").history == result.history != ()


def test_a_solution_of_release_0_2_opens_and_applies():
    old = Refinement.read(Path(__file__).parents[1] / "data" / "release-0.2.0" / "solution.fits")
    mosaic = simulate_mosaic(2, 1, size=64, stars=15)
    assert old.history == ()
    assert "max_err" not in old.frames.colnames
    assert mosaic.errors(old.wcs).max() < 150 * u.mas
    applied = apply_solution(old, list(mosaic.render()), frames=[0, 1])
    assert max(map(apart, applied.wcs, old.wcs)) < 0.01
