"""``ptgrefine refine``: write copies of images with a refined WCS."""

import argparse
import os
from importlib import import_module
from pathlib import Path
from typing import Any

from ..core.quiet import quiet
from ..core.tasks import open_executor
from ..exceptions import NotRefinedWarning
from ..io.atomic import atomic_write
from ..io.destinations import check_free, check_not_folder, check_writable, real_paths
from ..io.images import ImageFrame, list_images
from ..io.writing import planned_names, write_images
from ..refine import refine_images
from ..report.warn import about_frames, raise_all
from ..result import Refinement
from . import arguments
from .arguments import Status
from .messages import FRAMES_TABLE, with_flags
from .source_files import attach_tables


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "refine",
        help="refine the WCS of overlapping images",
        description="Find the stars of FITS images, match them between the images and to a "
        f"reference, and write copies with a refined WCS. {FRAMES_TABLE}, beside the copies, "
        "tells what happened to each frame.",
        epilog=arguments.EXIT_STATUSES,
    )
    add_arguments(parser)
    parser.set_defaults(run=run)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", nargs="+", metavar="IMAGE", help="FITS files with a rough WCS")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where the copies go"
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace files in FOLDER; these are the images themselves if it is their own",
    )
    parser.add_argument(
        "--report", type=Path, metavar="FILE.pdf", help="also write the summary and the plots"
    )
    arguments.add_reference_arguments(parser)
    group = arguments.add_refinement_arguments(parser)
    group.add_argument(
        "--anchor",
        metavar="IMAGE",
        help="without a reference, the frame to hold fixed (default: the best-connected one)",
    )
    group.add_argument(
        "--separate-chips",
        action="store_true",
        help="let each extension of a file move by itself (default: they move as one)",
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


def run(args: argparse.Namespace) -> Status:
    return refine_files(args)[0]


def refine_files(args: argparse.Namespace) -> tuple[Status, list[Path], Refinement]:
    """The exit status, the images that were written, and the result."""
    _check_combination(args)
    folder, frames = args.output.expanduser(), list_images(args.images)
    expected = _check_output(folder, frames, args)
    # That warning points to the table of frames, so it waits until there is one.
    with quiet(NotRefinedWarning):
        result = _refine(frames, args)
    refined, summary = result.frames["refined"], with_flags(str(result))
    if not refined.any():
        print(summary.replace("; see the table", ""))
        _report(result, args)
        raise ValueError("no frame could be refined, so no image was written.")

    written = write_images(result, folder, overwrite=args.overwrite)
    with atomic_write(folder / FRAMES_TABLE) as temporary:
        result.frames.write(temporary, format="ascii.ecsv")
    raise_all(about_frames(result.frames), level=3)
    if not args.quiet:
        count = f"{len(written)} image" + "s" * (len(written) != 1)
        print(f"{summary}\nWrote {count} and {FRAMES_TABLE} to {folder}")
    _report(result, args)
    # A frame that was to be put on the reference is not done by agreeing with its neighbours.
    done = refined if args.reference is None else result.frames["tied_to"] == "reference"
    if not written:
        return Status.FAILED, written, result
    complete = done.all() and len(written) == expected
    return Status.COMPLETE if complete else Status.PARTIAL, written, result


def _report(result: Refinement, args: argparse.Namespace) -> None:
    if args.report is not None:
        from ..plot.pdf import write_report

        write_report(result, args.report.expanduser())
        if not args.quiet:
            print(f"Wrote the report to {args.report}")


def _refine(frames: list[ImageFrame], args: argparse.Namespace) -> Refinement:
    options = arguments.refinement_options(args)
    if args.anchor is not None:
        options["anchor"] = _frame_number(args.anchor, frames)
    if args.separate_chips:
        options["groups"] = range(len(frames))
    if _has_tables(args):
        frames, options["catalogs"] = attach_tables(frames, args.catalogs, args.catalog_suffix)
    with open_executor(args.jobs, args.scheduler) as executor:
        return refine_images(
            frames,
            args.reference,
            fwhm=args.fwhm,
            threshold=args.threshold,
            mask=args.mask,
            executor=executor,
            progress=not args.quiet,
            **options,
        )


def _has_tables(args: argparse.Namespace) -> bool:
    return args.catalogs is not None or args.catalog_suffix is not None


def _check_combination(args: argparse.Namespace) -> None:
    """A flag that would be ignored is more likely a misunderstanding."""
    idle = dict.fromkeys(["origin", "columns"], "without --catalogs or --catalog-suffix")
    if _has_tables(args):
        idle = dict.fromkeys(["fwhm", "threshold"], "with ready-made source tables")
    if args.reference is None:
        idle["reference_columns"] = "without --reference"
    for name, when in idle.items():
        if getattr(args, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} has no effect {when}.")


def _frame_number(name: str, frames: list[ImageFrame]) -> int:
    for number, frame in enumerate(frames):
        if name == frame.name or os.path.realpath(name) == os.path.realpath(frame.source):
            return number
    raise ValueError(f"--anchor must be one of the frames, such as {frames[0].name}; got {name}.")


def _check_output(folder: Path, frames: list[ImageFrame], args: argparse.Namespace) -> int:
    """Refuse now what writing would refuse after the work. Returns the number of images."""
    check_writable(folder, "--output")
    inputs = [
        *(frame.source for frame in frames),
        *(args.catalogs or []),
        args.reference,
        args.mask,
    ]
    real_inputs = real_paths(inputs)
    planned = planned_names(frames)
    for name, source in [*planned.items(), (FRAMES_TABLE, None)]:
        check_not_folder(folder / name, "Give another --output.")
        check_free(folder / name, source, real_inputs, args.overwrite)
    if args.report is not None:
        _check_report(args.report.expanduser(), folder, real_inputs, args.overwrite)
    return len(planned)


def _check_report(path: Path, output: Path, inputs: set[str], overwrite: bool) -> None:
    if path.suffix.lower() != ".pdf":
        raise ValueError(f"--report writes PDF, so give it a name that ends in .pdf; got {path}.")
    if path.is_dir() or output.resolve().is_relative_to(path.resolve()):
        raise IsADirectoryError(f"{path} is a folder. Give --report the name of a file.")
    check_writable(path.parent, "--report")
    check_free(path, None, inputs, overwrite)
    import_module("..plot.pdf", __package__)  # without matplotlib, it says how to install that
