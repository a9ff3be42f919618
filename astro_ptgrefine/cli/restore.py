"""``ptgrefine restore``: put back the WCS that images had before they were refined."""

import argparse
import os

from ..io.images.listing import input_paths
from ..io.images.roles import files_beside
from ..io.outputs import Output, check_places, place
from ..io.writing import restore_outputs
from . import saving
from .arguments import Status


def run(args: argparse.Namespace) -> Status:
    folder = saving.output_folder(args)
    paths = {os.path.realpath(path): path.absolute() for path in input_paths(args.images)}.values()
    beside = {path: list(files_beside(path).values()) for path in paths}
    companions = {other for others in beside.values() for other in others}
    outputs = [Output(p, i, beside[p]) for i, p in enumerate(paths) if p not in companions]
    place(outputs, folder)
    check_places(outputs, (), args.overwrite, in_place=folder is None)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    writer = restore_outputs(outputs)
    writer.warn()
    if not writer.written:
        return Status.FAILED
    if not args.quiet:
        where = "in place" if folder is None else f"to {folder}"
        print(f"Restored {saving.plural(len(writer.written), 'image')} {where}")
    return Status.COMPLETE if len(writer.written) == len(outputs) else Status.PARTIAL
