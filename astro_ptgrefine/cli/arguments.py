"""What the subcommands share: argument groups, and the statuses that they exit with.

A subcommand has its options in parser.py, and a module of its name whose ``run`` takes the parsed
arguments and returns a `Status`. It reports a failure by raising an exception.
"""

import argparse
import math
from enum import IntEnum
from pathlib import Path
from typing import Any

FRAMES_TABLE = "frames.ecsv"
EXIT_STATUSES = (
    "exit status: 0 if every frame was refined; 3 if only some were, or some are not tied to the "
    "reference; 2 if the command line cannot be parsed (an unknown or missing option, or a value "
    "of the wrong form); 1 on any other failure, such as a wrong file or options that conflict."
)
_WIDEST_FLUX_TOLERANCE = 2  # two fluxes never differ by more than twice their mean


class Status(IntEnum):
    COMPLETE = 0
    FAILED = 1
    USAGE = 2  # argparse's own
    PARTIAL = 3
    INTERRUPTED = 130


def positive_number(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def flux_fraction(text: str) -> float:
    value = positive_number(text.removesuffix("%"))
    if value >= _WIDEST_FLUX_TOLERANCE or text.endswith("%"):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a fraction below {_WIDEST_FLUX_TOLERANCE}; for 20% give 0.2"
        )
    return value


def date(text: str) -> str:
    from astropy.time import Time

    try:
        Time(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a date such as 2021-03-04 or 2021-03-04T05:06:07"
        ) from None
    return text


def whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def angle(text: str) -> Any:
    import astropy.units as u

    try:
        value = u.Quantity(text)
        if value.isscalar and 0 < value.to_value(u.rad) < math.inf:
            return value
    except (TypeError, ValueError, u.UnitsError):
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a positive angle with a unit, such as 2arcsec or 0.5deg"
    )


def angle_or_zero(text: str) -> Any:
    import astropy.units as u

    return 0 * u.mas if text == "0" else angle(text)


def column_mapping(text: str) -> dict[str, str | None]:
    pairs = [[part.strip() for part in item.split("=", 1)] for item in text.split(",")]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form x=XPOS,y=YPOS")
    return {role: None if column == "None" else column for role, column in pairs}


def add_destination_arguments(parser: argparse.ArgumentParser, *, heads: bool = True) -> None:
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="where the copies go")
    where.add_argument(
        "--in-place",
        action="store_true",
        help="replace the images themselves, in whichever folders they are",
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace files in FOLDER; these are the images themselves if it is their own",
    )
    if heads:
        parser.add_argument(
            "--head",
            action="store_true",
            help="write SWarp's .head files instead of images; with --in-place, beside the images",
        )


def add_reference_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reference stars")
    group.add_argument(
        "-r",
        "--reference",
        metavar="FILE|CATALOG",
        help="a table or DS9 region file of reference stars, an image with a good WCS, or a "
        "catalog to download: gaia, gaia-dr4, 2mass or a VizieR identifier such as II/349/ps1 "
        "(default: none, so the frames are aligned only with each other)",
    )
    group.add_argument(
        "--reference-columns",
        type=column_mapping,
        metavar="ra=NAME,dec=NAME",
        help="the columns of the reference file, if they are not recognised",
    )
    group.add_argument(
        "--reference-only", action="store_true", help="use no frame-to-frame matches"
    )
    group.add_argument(
        "--obstime",
        type=date,
        metavar="DATE",
        help="when the frames were taken, such as 2021-03-04, for proper motions "
        "(default: from the headers)",
    )


def add_refinement_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("refinement (an ANGLE has a unit, such as 2arcsec)")
    group.add_argument(
        "--fit",
        choices=["auto", "shift", "rigid", "similarity", "affine"],
        help="what may change in each frame: what the data support (auto, the default); position; "
        "and twist; and scale; and skew",
    )
    group.add_argument(
        "--distortion",
        type=int,
        choices=range(2, 6),
        metavar="N",
        help="fit one polynomial of degree N (2 to 5) for each detector (default: as --fit says)",
    )
    for flag, meaning in [
        ("--search-radius", "the largest pointing error to look for (default: a quarter frame)"),
        ("--pointing-sigma", "the headers' pointing error per axis (default: estimated)"),
        ("--twist-sigma", "the headers' error in position angle (default: estimated)"),
    ]:
        group.add_argument(flag, type=angle, metavar="ANGLE", help=meaning)
    group.add_argument(
        "--brightest",
        type=positive_integer,
        metavar="N",
        help="use only the N brightest sources of each frame",
    )
    group.add_argument(
        "--flux-tolerance",
        type=flux_fraction,
        metavar="FRACTION",
        help="match only sources whose fluxes differ by at most this share, such as 0.2",
    )
    group.add_argument(
        "--no-robust",
        dest="robust",
        action="store_false",
        default=None,
        help="give outlying matches their full weight",
    )
    return group


def add_extraction_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("finding stars")
    group.add_argument(
        "--fwhm",
        type=positive_number,
        metavar="PIXELS",
        help="the rough width of the stars (default: measured)",
    )
    group.add_argument(
        "--threshold",
        type=positive_number,
        metavar="SIGMA",
        help="the least signal-to-noise ratio of a source (default: 5)",
    )
    group.add_argument(
        "--mask",
        metavar="FILE",
        help="what to leave out of every image: a DS9 region file, or a FITS image that is not "
        "zero there",
    )


def add_table_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("ready-made source tables")
    group.add_argument(
        "--origin",
        type=int,
        choices=[0, 1],
        help="the number of the first pixel (default: by the convention of the table's producer)",
    )
    group.add_argument(
        "--columns",
        type=column_mapping,
        metavar="x=NAME,y=NAME",
        help="the columns of the source tables, if they are not recognised",
    )
    return group


def add_execution_arguments(parser: argparse.ArgumentParser) -> None:
    """``jobs`` and ``scheduler``, for ``open_executor``, and ``quiet``."""
    group = parser.add_argument_group("running")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "-j",
        "--jobs",
        type=positive_integer,
        metavar="N",
        help="work in N processes (default: as many as the cores and the memory allow)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")
    add_quiet_argument(group)


def add_quiet_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


_KEYWORDS = (
    *("reference_columns", "reference_only", "obstime"),
    *("fit", "distortion", "search_radius", "pointing_sigma", "twist_sigma"),
    *("brightest", "flux_tolerance", "robust", "origin", "columns"),
)


def refinement_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `refine_pointing` that these groups set, but for ``reference``."""
    return {name: value for name in _KEYWORDS if (value := getattr(args, name, None)) is not None}
