"""``ptgrefine apply``: give other images the corrections of a saved solution."""

import argparse

from ..core.quiet import quiet
from ..exceptions import NotRefinedWarning
from ..io.images import list_images
from ..result import Refinement
from ..reuse.apply import apply_solution
from . import saving
from .arguments import Status


def run(args: argparse.Namespace) -> Status:
    solution, images = Refinement.read(args.solution), list_images(args.images, to_write=True)
    destination = saving.check_destination(images, [args.solution], args)
    frames = args.frames and [_frame_number(name, solution) for name in args.frames]
    if frames and len(frames) == 1:
        frames = frames[0]
    with quiet(NotRefinedWarning):  # it points to the table of frames, so it waits for that
        result = apply_solution(solution, images, frames=frames)
    if not result.frames["refined"].any():
        raise ValueError(f"no image was written: {result.frames['status'][0]}.")
    return saving.save(result, destination, args)[0]


def _frame_number(name: str, solution: Refinement) -> int:
    names = solution.frames["name"].tolist() if "name" in solution.frames.colnames else []
    if name in names:
        return names.index(name)
    if name.isdecimal():
        return int(name)
    example = f", or names such as {names[0]}" if names else ""
    raise ValueError(f"--frames must be numbers of the solution's frames{example}; got {name}.")
