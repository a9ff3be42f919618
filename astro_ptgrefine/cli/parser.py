"""The options of every subcommand. Nothing slow is imported, so that ``--help`` answers at once."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__
from ..io.paths import user_path
from . import arguments
from .arguments import EXIT_STATUSES, FRAMES_TABLE
from .hints import pixel_scale, sky_position

_EPILOG = f"{EXIT_STATUSES} Set PTGREFINE_DEBUG=1 to see the traceback of a failure."


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ptgrefine",
        description="Refine the pointing of overlapping astronomical images.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (_add_refine, _add_apply, _add_restore, _add_catalog, _add_demo):
        add(subparsers)
    return parser


def _add_refine(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "refine",
        help="refine the WCS of overlapping images",
        description="Find the stars of FITS images, match them between the images and to a "
        f"reference, and write copies with a refined WCS. {FRAMES_TABLE}, beside the copies, "
        "tells what happened to each frame.",
        epilog=arguments.EXIT_STATUSES,
    )
    parser.add_argument(
        "images", nargs="+", metavar="IMAGE", help="FITS or ASDF files, with a rough WCS or none"
    )
    arguments.add_destination_arguments(parser)
    parser.add_argument(
        "--solution",
        type=user_path,
        metavar="FILE",
        help="also save the solution, for 'ptgrefine apply'",
    )
    parser.add_argument(
        "--report", type=user_path, metavar="FILE.pdf", help="also write the summary and the plots"
    )
    arguments.add_reference_arguments(parser)
    group = arguments.add_refinement_arguments(parser)
    group.add_argument(
        "--anchor",
        action="append",
        metavar="IMAGE",
        help="without a reference, a frame to hold fixed; repeat it, or give a quoted pattern, for "
        "several (default: those already tied to a reference, or else the best-connected one)",
    )
    group.add_argument(
        "--separate-chips",
        action="store_true",
        help="let each extension of a file move by itself (default: they move as one)",
    )
    group.add_argument(
        "--near",
        type=sky_position,
        metavar="RA,DEC",
        help="for images with no WCS, about where they point: 83.8,-5.4 in degrees, or "
        "05:35:17,-05:23:28 (default: from the header)",
    )
    group.add_argument(
        "--pixel-scale",
        type=pixel_scale,
        metavar="ANGLE",
        help="for those, about the size of a pixel (default: from the header)",
    )
    arguments.add_extraction_arguments(parser)
    tables = arguments.add_table_arguments(parser).add_mutually_exclusive_group()
    tables.add_argument(
        "--catalogs",
        nargs="+",
        metavar="TABLE",
        help="a source table for each image, in place of extraction; paired by name, or else by "
        "order",
    )
    tables.add_argument(
        "--catalog-suffix",
        metavar="SUFFIX",
        help="the same for tables beside the images: with .cat, a.fits has a.cat or a.fits.cat",
    )
    arguments.add_execution_arguments(parser)
    parser.set_defaults(command="refine")


def _add_apply(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "apply",
        help="carry a saved solution to other files of the same exposures",
        description="Give each image the correction that 'ptgrefine refine --solution' found for "
        "its exposure. The images may be other products, bands, cubes, cutouts or binned copies.",
        epilog=arguments.EXIT_STATUSES,
    )
    parser.add_argument("solution", metavar="SOLUTION", help="the file that --solution wrote")
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="FITS or ASDF files")
    arguments.add_destination_arguments(parser)
    parser.add_argument(
        "--frames",
        nargs="+",
        metavar="FRAME",
        help="for each science extension, or for all, the frame whose correction it gets, by its "
        "name or its row in frames.ecsv from 0 (default: that of the same exposure)",
    )
    arguments.add_quiet_argument(parser)
    parser.set_defaults(command="apply")


def _add_restore(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "restore",
        help="put back the WCS from before the first refinement",
        description="Undo every refinement of these files, and of the weight files beside them.",
        epilog="exit status: 0 if every file was written; 3 if only some were; 2 if the command "
        "line cannot be parsed; 1 on any other failure.",
    )
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="refined FITS or ASDF files")
    arguments.add_destination_arguments(parser, heads=False)
    arguments.add_quiet_argument(parser)
    parser.set_defaults(command="restore")


def _add_catalog(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "catalog",
        help="cross-match overlapping frames into a catalog of objects",
        description="Refine the pointing of images or source lists, and cross-match their sources "
        "into one FITS catalog. The work goes mosaic by mosaic. If it is interrupted, the same "
        "command carries on where it stopped.",
        epilog=arguments.EXIT_STATUSES,
    )
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="FITS images, or FITS source lists that carry their WCS, or headers with --catalogs",
    )
    parser.add_argument(
        "-l",
        "--list",
        action="append",
        default=[],
        metavar="FILE",
        help="a text file with one FILE on each line, which may be followed by its source list",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the FITS file to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing catalog")
    parser.add_argument("--no-refine", action="store_true", help="take the WCS as final")
    parser.add_argument(
        "--work-dir",
        type=Path,
        metavar="FOLDER",
        help="keep finished mosaics here, also for later runs (default: OUTPUT.parts, which is "
        "removed when all are done)",
    )
    _add_matching_arguments(parser)
    arguments.add_table_arguments(parser).add_argument(
        "--catalogs",
        nargs="+",
        default=[],
        metavar="TABLE",
        help="source lists for the FILEs, in place of extraction; paired by name, or else by order",
    )
    arguments.add_extraction_arguments(parser)
    arguments.add_reference_arguments(parser)
    arguments.add_refinement_arguments(parser)
    arguments.add_execution_arguments(parser)
    parser.set_defaults(command="catalog")


def _add_matching_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cross-matching")
    for kind, usual in (
        ("filter", "FILTER, FILTER1 and the like"),
        ("visit", "VISIT and the like"),
    ):
        group.add_argument(
            f"--{kind}-key",
            type=lambda text: tuple(key.strip().upper() for key in text.split(",")),
            default=(),
            metavar="KEY[,KEY]",
            help=f"the header cards that name a frame's {kind} (default: {usual})",
        )
    group.add_argument(
        "--motions",
        action="store_true",
        help="let objects move, and fit proper motions and parallaxes where the dates allow",
    )
    group.add_argument(
        "--link-radius",
        type=arguments.angle,
        metavar="ANGLE",
        help="the longest link between two detections, which is build_catalog's search_radius "
        "(default: about 7 sigma)",
    )
    group.add_argument(
        "--error-floor",
        type=arguments.angle_or_zero,
        metavar="ANGLE",
        help="an error to add to that of every detection; 0 takes the tables at their word "
        "(default: measured from the overlaps)",
    )


def _add_demo(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="refine a simulated mosaic and show the error before and after",
        description="Write simulated FITS frames with pointing errors, refine them as 'ptgrefine "
        "refine' does, and compare the headers with the truth. It leaves a PDF report, with a "
        "coadd before and after, and needs no network.",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="keep the files here (default: only the report, in the current folder)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files in FOLDER")
    parser.add_argument(
        "--seed", type=arguments.whole_number, default=0, metavar="N", help="of the simulation"
    )
    parser.set_defaults(command="demo")
