"""``ptgrefine refine``: write copies of images with a refined WCS."""

import argparse
import os
from importlib import import_module
from pathlib import Path

from ..core.pools import open_executor
from ..core.quiet import quiet
from ..exceptions import NotRefinedWarning
from ..io.destinations import check_free, check_writable, real_paths
from ..io.images import ImageFrame, list_images
from ..io.images.listing import input_paths
from ..refine import refine_images
from ..result import Refinement
from . import arguments, saving
from .arguments import Status
from .messages import with_flags
from .source_files import attach_tables


def run(args: argparse.Namespace) -> Status:
    return refine_files(args)[0]


def refine_files(args: argparse.Namespace) -> tuple[Status, list[Path], Refinement]:
    """The exit status, the images that were written, and the result."""
    _check_combination(args)
    frames = list_images(args.images, to_write=True)
    destination = _check_output(frames, args)
    # That warning points to the table of frames, so it waits until there is one.
    with quiet(NotRefinedWarning):
        result = _refine(frames, args)
    if not result.frames["refined"].any():
        print(with_flags(str(result)).replace("; see the table", ""))
        _report(result, args)
        raise ValueError("no frame could be refined, so no image was written.")

    if args.solution is not None:  # first, so that the work outlives a failure to write the rest
        result.write(args.solution, overwrite=args.overwrite)
    status, written = saving.save(result, destination, args)
    if args.solution is not None and not args.quiet:
        print(f"Wrote the solution to {args.solution}")
    _report(result, args)
    # A frame that was to be put on the reference is not done by agreeing with its neighbours.
    if status is Status.COMPLETE and args.reference is not None:
        status = status if (result.frames["tied_to"] == "reference").all() else Status.PARTIAL
    return status, written, result


def _report(result: Refinement, args: argparse.Namespace) -> None:
    if args.report is not None:
        from ..plot.pdf import write_report

        write_report(result, args.report)
        if not args.quiet:
            print(f"Wrote the report to {args.report}")


def _refine(frames: list[ImageFrame], args: argparse.Namespace) -> Refinement:
    options = arguments.refinement_options(args)
    if args.anchor is not None:
        options["anchor"] = [i for name in args.anchor for i in _frame_numbers(name, frames)]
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
            near=args.near,
            pixel_scale=args.pixel_scale,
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


def _frame_numbers(name: str, frames: list[ImageFrame]) -> list[int]:
    """The frame of this name, or those of the files that it names."""
    paths = real_paths(input_paths(name))
    numbers = [i for i, frame in enumerate(frames) if name == frame.name]
    if numbers := numbers or [
        i for i, f in enumerate(frames) if os.path.realpath(f.source) in paths
    ]:
        return numbers
    raise ValueError(f"--anchor must be one of the frames, such as {frames[0].name}; got {name}.")


def _check_output(frames: list[ImageFrame], args: argparse.Namespace) -> saving.Destination:
    others = [*(args.catalogs or []), args.reference, args.mask]
    destination = saving.check_destination(frames, others, args)
    if args.report is not None and args.report.suffix.lower() != ".pdf":
        raise ValueError(
            f"--report writes PDF, so give it a name that ends in .pdf; got {args.report}."
        )
    for option, path in (("--report", args.report), ("--solution", args.solution)):
        if path is None:
            continue
        if path.is_dir() or destination.table.resolve().parent.is_relative_to(path.resolve()):
            raise IsADirectoryError(f"{path} is a folder. Give {option} the name of a file.")
        check_writable(path.parent, option)
        if str(path.resolve()) in destination.taken:
            raise FileExistsError(
                f"{path} is another of the inputs or outputs. Give another {option}."
            )
        check_free(path, None, (), args.overwrite)
        destination.taken.add(str(path.resolve()))
    if args.report is not None:
        import_module("..plot.pdf", __package__)  # without matplotlib, it says how to install that
    return destination
