import os
import re
import shutil
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from astropy.wcs import WCS

from astro_ptgrefine import __version__
from astro_ptgrefine.cli import main
from astro_ptgrefine.cli import refine as refine_command
from astro_ptgrefine.simulate import simulate_mosaic

MOSAIC = simulate_mosaic(3, 1, size=128, stars=30)
IMAGES = ["f1.fits", "f10.fits", "f2.fits"]
REFINE = ["refine", *IMAGES, "-o", "out"]
ABSOLUTE = [*REFINE, "-r", "stars.ecsv"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, hdu, table in zip(IMAGES, MOSAIC.render(), MOSAIC.catalogs, strict=True):
        hdu.writeto(name)
        table.write(name.replace(".fits", "_cat.csv"))
    MOSAIC.reference.write("stars.ecsv")


@pytest.fixture
def _no_work(monkeypatch):
    def fail(*args, **kwargs):
        pytest.fail("the long work was started")

    monkeypatch.setattr(refine_command, "refine_images", fail)


def written_errors(folder="out"):
    return MOSAIC.errors([WCS(fits.getheader(Path(folder, name))) for name in IMAGES])


def one_line(capsys, kind="error"):
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"ptgrefine: {kind}: ")
    return line


def test_refine_writes_images_and_the_table(capsys):
    assert main(ABSOLUTE) == 0
    assert written_errors().max() < 60 * u.mas < written_errors(".").min()
    assert list(QTable.read("out/frames.ecsv")["name"]) == IMAGES
    out, err = capsys.readouterr()
    assert "Refined 3 of 3" in out
    assert err == ""


def test_options_reach_the_library(capsys):
    assert main([*REFINE, "--anchor", "f2.fits", "--fit", "shift", "--brightest", "15", "-q"]) == 0
    frames = QTable.read("out/frames.ecsv")
    assert list(frames["shift_east"] == 0) == [False, False, True]
    assert frames["fit"][0] == "shift"
    assert frames["n_relative"].max() <= 15
    assert capsys.readouterr().out == ""


def test_one_unreadable_file_makes_a_partial_run(capsys):
    Path("bad.fits").write_text("not FITS")
    assert main(["refine", "bad.fits", *ABSOLUTE[1:]]) == 3
    assert written_errors().max() < 60 * u.mas
    lines = capsys.readouterr().err.splitlines()
    assert lines
    assert all(line.startswith("ptgrefine: warning: ") and "bad.fits" in line for line in lines)
    assert "frames.ecsv" in lines[-1]


def test_a_reference_that_was_not_reached_is_not_success(capsys):
    elsewhere = MOSAIC.reference.copy()
    elsewhere["dec"] -= 5 * u.deg
    elsewhere.write("elsewhere.ecsv")
    assert main([*REFINE, "-r", "elsewhere.ecsv"]) == 3
    assert "--search-radius" in one_line(capsys, "warning")


def test_nothing_refined_is_a_failure(capsys):
    assert main(["refine", "f1.fits", "-o", "out"]) == 1
    out, err = capsys.readouterr()
    assert "no frame could be refined" in err
    assert "frames.ecsv" not in out + err
    assert "overlaps no other frame or reference star; give a reference" in out
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "tables",
    [["--catalog-suffix", "_cat.csv"], ["--catalogs", "f10_cat.csv", "f1_cat.csv", "f2_cat.csv"]],
    ids=["beside", "by name"],
)
def test_ready_made_tables_take_the_place_of_extraction(tables):
    assert main([*ABSOLUTE, *tables]) == 0
    assert list(QTable.read("out/frames.ecsv")["n_sources"]) == [len(t) for t in MOSAIC.catalogs]
    assert written_errors().max() < 100 * u.mas


def test_a_missing_table_costs_only_its_frame():
    Path("f10_cat.csv").unlink()
    assert main([*ABSOLUTE, "--catalog-suffix", "_cat.csv"]) == 3
    frames = QTable.read("out/frames.ecsv")
    assert list(frames["refined"]) == [True, False, True]
    assert "f10_cat.csv" in frames["status"][1]


def test_the_chips_of_a_file_take_the_tables_of_a_file():
    mosaic = simulate_mosaic(1, 1, chips=2, size=64)
    chips = [
        fits.ImageHDU(h.data, h.header, "SCI", ver=i + 1) for i, h in enumerate(mosaic.render())
    ]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto("mef.fits")
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, mosaic.catalogs)]).writeto("mef.cat")
    mosaic.reference.write("mef.ecsv")
    assert main(["refine", "mef.fits", "-o", "out", "-r", "mef.ecsv", "--catalogs", "mef.cat"]) == 0
    with fits.open("out/mef.fits") as hdus:
        assert mosaic.errors([WCS(hdu.header) for hdu in hdus[1:]]).max() < 60 * u.mas


def test_inputs_are_replaced_only_on_request(capsys):
    in_place = ["refine", *IMAGES, "-o", ".", "-r", "stars.ecsv"]
    assert main(in_place) == 1
    assert "--overwrite" in one_line(capsys)
    assert written_errors(".").min() > 100 * u.mas
    assert main([*in_place, "--overwrite"]) == 0
    assert written_errors(".").max() < 60 * u.mas


@pytest.mark.usefixtures("_no_work")
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["-o", "stars.ecsv/sub"], "stars.ecsv is not a folder"),
        (["-o", "used"], "frames.ecsv exists"),
        (["-o", "used", "-r", "used/frames.ecsv", "--overwrite"], "another of the inputs"),
        (["--catalogs", "f1_cat.csv"], "1 tables for 3 images"),
        (["--catalogs", "f2_cat.csv", "a.csv", "b.csv"], "named after f2.fits"),
        (["--anchor", "f3.fits"], "--anchor must be one of the frames"),
        (["--origin", "1"], "--origin has no effect"),
    ],
)
def test_mistakes_are_refused_before_the_work(extra, message, capsys):
    Path("used").mkdir()
    shutil.copy("stars.ecsv", "used/frames.ecsv")
    assert main([*REFINE, *extra]) == 1
    assert message in one_line(capsys)


@pytest.mark.usefixtures("_no_work")
@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() == 0, reason="needs permissions")
def test_a_read_only_folder_is_refused_before_the_work(capsys):
    Path("out").mkdir(0o500)
    assert main(REFINE) == 1
    assert "Cannot write in out" in one_line(capsys)


@pytest.mark.parametrize(
    ("extra", "message"),
    [(["-r", "absent.csv"], "absent.csv"), (["--reference-only"], "--reference-only needs")],
)
def test_a_library_error_is_one_line(extra, message, capsys):
    assert main([*REFINE, *extra]) == 1
    assert message in one_line(capsys)


@pytest.mark.parametrize("argv", [[], [*REFINE, "--search-radius", "3"], [*REFINE, "-j", "0"]])
def test_bad_arguments_give_the_usage(argv, capsys):
    assert main(argv) == 2
    assert capsys.readouterr().err.startswith("usage: ptgrefine")


@pytest.mark.parametrize(
    ("extra", "remedy"),
    [
        (["--flux-tolerance", "20"], "for 20% give 0.2"),
        (["--flux-tolerance", "1%"], "for 20% give 0.2"),
        (["--obstime", "yesterday"], "not a date such as 2021-03-04"),
    ],
)
def test_bad_values_come_with_the_remedy(extra, remedy, capsys):
    assert main([*REFINE, *extra]) == 2
    assert remedy in capsys.readouterr().err


def test_a_date_and_a_fraction_are_taken():
    assert main([*ABSOLUTE, "--obstime", "2021-03-04", "--flux-tolerance", "0.5"]) == 0


def test_the_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.split()[1] == __version__ == version("astro_ptgrefine")


def test_the_citation_file_has_this_version():
    assert f"\nversion: {__version__}\n" in (Path(__file__).parents[2] / "CITATION.cff").read_text()


def test_a_named_catalog_is_fetched(catalog_server):
    ra, dec = (MOSAIC.reference[name].value for name in ("ra", "dec"))
    catalog_server.set_sky(ra, dec)
    assert main([*REFINE, "-r", "gaia"]) == 0
    assert written_errors().max() < 60 * u.mas


def test_two_processes_give_the_serial_result():
    assert main(ABSOLUTE) == main([*ABSOLUTE, "-o", "parallel", "--jobs", "2"]) == 0
    assert u.allclose(written_errors("parallel"), written_errors(), atol=0.01 * u.mas)


def heed_ctrl_c():
    """A shell makes its background jobs ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_help_imports_nothing_slow():
    code = "import sys, astro_ptgrefine.cli as c; c.main(['refine', '-h']); print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "--reference" in output.stdout
    assert not {"numpy", "astropy", "scipy", "tqdm"} & set(output.stdout.splitlines()[-1].split())


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("module", ["argparse", "numpy", "astropy.wcs", "scipy"])
def test_ctrl_c_in_the_midst_of_an_import(module):
    code = f"""if True:
        import os, sys
        sys.addaudithook(lambda event, args: event == "import" and args[0] == "{module}" and os.kill(os.getpid(), 2))
        from astro_ptgrefine.cli import main
        sys.exit(main())"""  # noqa: E501
    command = [sys.executable, "-c", code, *ABSOLUTE]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=heed_ctrl_c)
    assert (done.returncode, done.stderr) == (130, "ptgrefine: interrupted: nothing was written.\n")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_is_one_line(jobs):
    os.mkfifo("slow.csv")
    command = [sys.executable, "-m", "astro_ptgrefine", *REFINE, "-r", "slow.csv", "-j", jobs]
    options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    options["preexec_fn"] = heed_ctrl_c
    # Opening the pipe waits until the command is reading it.
    with subprocess.Popen(command, **options) as process, Path("slow.csv").open("w"):
        os.killpg(process.pid, signal.SIGINT)  # to the workers too, as a terminal does
        assert process.wait(60) == 130
        (line,) = process.stderr.read().splitlines()
    assert line.startswith("ptgrefine: interrupted")
    assert not Path("out").exists()


def test_the_demo_reports_the_error_of_the_files_it_wrote(capsys):
    assert main(["demo", "-o", "demo"]) == 0
    before, after = map(
        float, re.findall(r"(?:before|after) +(\d+) mas\n", capsys.readouterr().out)
    )
    assert after < 40 < 500 < before
    moves = QTable.read("demo/refined/frames.ecsv")
    moved = np.sqrt(np.mean(moves["shift_east"] ** 2 + moves["shift_north"] ** 2))
    assert moved.to_value(u.mas) == pytest.approx(before, rel=0.03)
    assert main(["demo", "-o", "demo"]) == 1
