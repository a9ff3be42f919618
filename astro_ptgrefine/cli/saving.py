"""Where the subcommands that change images put them, and the files that go with them."""

import argparse
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from ..io.destinations import check_free, check_not_folder, check_writable
from ..io.images import ImageFrame
from ..io.paths import user_path
from ..io.result_tables import write_ecsv
from ..io.writing import plan_outputs, write_outputs
from ..report.warn import about_frames, raise_all
from ..result import Refinement
from .arguments import FRAMES_TABLE, Status
from .messages import complain, with_flags


class Destination(NamedTuple):
    folder: Path | None  # None for the images' own folders
    table: Path
    n_images: int
    taken: set[str]  # the real paths of all inputs and outputs


def output_folder(args: argparse.Namespace) -> Path | None:
    if args.in_place:
        return None
    check_writable(folder := user_path(args.output), "--output")
    return folder


def check_destination(
    frames: Sequence[ImageFrame], other_inputs: Sequence[Any], args: argparse.Namespace
) -> Destination:
    """Refuse now what writing would refuse after the work."""
    folder = output_folder(args)
    outputs, inputs = plan_outputs(
        frames, folder, other_inputs, overwrite=args.overwrite, heads=args.head
    )
    table = (folder or Path()) / FRAMES_TABLE
    if folder is None and not args.overwrite:
        names = (table.with_stem(table.stem + f"-{n}" * (n > 1)) for n in count(1))
        table = next(name for name in names if not name.exists())
    check_not_folder(table, "Give another --output.")
    check_free(table, None, inputs, args.overwrite)
    paths = [table, *(path for o in outputs for path in (o.path, *o.companions.values()))]
    return Destination(folder, table, len(outputs), inputs | {str(p.resolve()) for p in paths})


def save(
    result: Refinement, destination: Destination, args: argparse.Namespace
) -> tuple[Status, list[Path]]:
    """Write the images and the table of frames, and tell the user."""
    folder, table = destination.folder, destination.table
    writer = write_outputs(result, folder, overwrite=args.overwrite, heads=args.head)
    writer.warn()
    files = plural(len(writer.written), ".head file" if args.head else "image")
    account = f"Wrote {files} and {table.name} to {folder}"
    if folder is not None:
        write_ecsv(result.frames, table)
    else:
        account = f"Wrote {files} in place"
        try:
            write_ecsv(result.frames, table)
            account += f", and {table}"
        except OSError as error:  # the current folder is not one that the user asked to write in
            complain("warning", f"{table} was not written here ({error.strerror}).")
    raise_all(about_frames(result.frames), level=3)
    if not args.quiet:
        print(f"{with_flags(str(result))}\n{account}")
    if not writer.written:
        return Status.FAILED, []
    is_whole = result.frames["refined"].all() and len(writer.written) == destination.n_images
    return Status.COMPLETE if is_whole else Status.PARTIAL, writer.written


def plural(number: int, thing: str) -> str:
    return f"{number} {thing}" + "s" * (number != 1)
