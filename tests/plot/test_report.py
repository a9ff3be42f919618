import re
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.text import Text

from astro_ptgrefine import NotRefinedWarning, __version__, refine_pointing
from astro_ptgrefine.cli import main
from astro_ptgrefine.cli import refine as refine_command
from astro_ptgrefine.plot import pdf
from astro_ptgrefine.simulate import simulate_mosaic

REFINE = ["refine", "f0.fits", "f1.fits", "-o", "out"]
INSTALL = "pip install 'astro_ptgrefine[plot]'"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i, hdu in enumerate(simulate_mosaic(2, 1, size=128).render()):
        hdu.writeto(f"f{i}.fits")


@pytest.fixture
def pages(monkeypatch):
    """The words on each page that is saved."""
    saved, save = [], PdfPages.savefig

    def spy(self, page, **options):
        save(self, page, **options)
        saved.append("\n".join(text.get_text() for text in page.findobj(Text)))

    monkeypatch.setattr(PdfPages, "savefig", spy)
    return saved


def remove_matplotlib(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("astro_ptgrefine.plot")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)


def test_the_report_has_the_summary_the_plots_and_odd_names(pages):
    odd = r"$\bad{$ 星.fits"
    Path(odd).write_text("not FITS")
    assert main(["refine", odd, *REFINE[1:], "--report", "new/r.pdf"]) == 3
    assert Path("new/r.pdf").read_bytes().startswith(b"%PDF")
    assert "Refined 2 of 3" in pages[0]
    assert "Footprints" in pages[0]
    assert all(word in pages[0] for word in ["rigid", "reference", "options", __version__])
    assert "A coadd of 2 frames" in pages[1]
    assert all(word in pages[2] for word in ["before", "Rayleigh", "In RA", "In Dec", "brightness"])
    assert all(word in pages[3] for word in ["detector", "Correlation"])
    assert all(word in pages[4] for word in ["FWHM", "Elongation", "Residual", "not refined"])
    assert all(name in pages[5] for name in [r"$\bad{$ \u661f.fits", "f0.fits", "f1.fits"])


def test_one_statistic_for_the_residuals(pages):
    assert main([*REFINE, "--report", "r.pdf"]) == 0
    (after,) = re.findall(r"residuals +median .* before, (.* mas) after", pages[0])
    assert pages[2].count(f"median {after}") == 2


def test_every_frame_is_listed_once(pages):
    mosaic = simulate_mosaic(12, 10)
    for table in mosaic.catalogs[::7]:
        table.remove_rows(slice(None))
    with pytest.warns(NotRefinedWarning):
        result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
    pdf.write_report(result, Path("r.pdf"))
    listed = re.findall(r"(?m)^ *(\d+)  (reference|no) ", "\n".join(pages))
    assert listed == [(str(i), "reference" if i % 7 else "no") for i in range(120)]


def test_raw_frames_are_coadded_pixel_for_pixel_at_first_and_plotted_by_date(pages):
    for i, hdu in enumerate(simulate_mosaic(1, 1, repeats=4, dither=0.1).render()):
        fits.writeto(f"raw{i}.fits", hdu.data, fits.Header({"DATE-OBS": f"2024-03-01T0{i}:00:00"}))
    assert main(["refine", "raw*.fits", "--in-place", "--report", "r.pdf"]) == 0
    assert all(word in pages[0] for word in ["nominal     4 WCS", "Nominal east"])
    assert re.search(r"After: FWHM 2\.[5-9] arcsec", pages[1])  # 2.5 pixels, at a nominal 1 arcsec
    assert "Hours from the first frame" in pages[4]


def test_each_chip_has_its_own_residuals(pages):
    mosaic = simulate_mosaic(1, 1, chips=2, size=64)
    chips = [fits.ImageHDU(h.data, h.header, "SCI", ver=i) for i, h in enumerate(mosaic.render())]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("mef.fits")
    mosaic.reference.write("stars.ecsv")
    assert main(["refine", "mef.fits", "-o", "out", "-r", "stars.ecsv", "--report", "r.pdf"]) == 0
    assert pages[3].count("x (pixel)") == 4


def test_a_failed_run_has_a_report_too(pages):
    assert main(["refine", "f0.fits", "-o", "out", "--report", "r.pdf"]) == 1
    assert "Refined 0 of 1" in pages[0]
    assert Path("r.pdf").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("r.png", "ends in .pdf"),
        ("old.pdf", "give --overwrite"),
        ("folder.pdf", "is a folder"),
        ("f0.fits/r.pdf", "is not a folder"),
        ("r.pdf", INSTALL),
    ],
)
def test_refusals_come_before_the_work(name, message, monkeypatch, capsys):
    monkeypatch.setattr(refine_command, "refine_images", lambda *a, **k: pytest.fail("started"))
    Path("old.pdf").touch()
    Path("folder.pdf").mkdir()
    if message == INSTALL:
        remove_matplotlib(monkeypatch)
    assert main([*REFINE, "--report", name]) == 1
    assert message in capsys.readouterr().err


def test_an_interrupted_report_leaves_the_old_one(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(pdf, "plot_correlations", interrupt)
    Path("r.pdf").write_text("old")
    assert main([*REFINE, "--report", "r.pdf", "--overwrite"]) == 130
    assert [path.read_text() for path in Path().glob("*.pdf")] == ["old"]


def test_the_demo_leaves_a_sharper_coadd_and_replaces_nothing(pages):
    Path("ptgrefine-demo.pdf").write_text("old")
    assert main(["demo"]) == 0
    assert Path("ptgrefine-demo.pdf").read_text() == "old"
    assert Path("ptgrefine-demo-2.pdf").read_bytes().startswith(b"%PDF")
    before, after = np.array(re.findall(r"FWHM ([\d.]+)", pages[1]), float)
    assert 3 < after < 3.6 < before  # the stars are 3 arcsec wide


def test_the_demo_does_without_matplotlib(monkeypatch, capsys):
    remove_matplotlib(monkeypatch)
    assert main(["demo"]) == 0
    assert INSTALL in capsys.readouterr().out
    assert not list(Path().glob("*.pdf"))
