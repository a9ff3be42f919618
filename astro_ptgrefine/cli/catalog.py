"""``ptgrefine catalog``: refine an archive and cross-match it, a mosaic at a time."""

import argparse
import math
from pathlib import Path

import astropy.units as u

from ..archive import (
    Entry,
    Report,
    Settings,
    catalog_archive,
    expanded,
    list_entries,
    name_entries,
)
from ..catalog.storage import check_target
from ..io.destinations import check_writable, is_one_of
from ..io.paths import user_path
from . import arguments
from .arguments import Status
from .messages import complain
from .source_files import in_order_of

_MESSAGES_SHOWN = 20
_HEADERS = (".hdr", ".head", ".header", ".txt", ".wcs")


def run(args: argparse.Namespace) -> Status:
    settings, output = _settings(args), user_path(args.output)
    entries = list_entries(_with_tables(name_entries(args.files), args.catalogs), args.list)
    check_writable(output.parent, "--output")
    check_target(output, args.overwrite, "--overwrite")
    inputs = [Path(name) for name in (*args.list, args.reference, args.mask) if name]
    inputs += [path for entry in entries for path in (entry.path, entry.table) if path]
    if is_one_of(output, inputs):
        raise ValueError(f"{output} is one of the inputs. Give --output another name.")

    def announce(line: str) -> None:
        if not args.quiet:
            print(line, flush=True)

    report = catalog_archive(
        entries,
        output,
        settings,
        work_dir=args.work_dir,
        jobs=args.jobs,
        scheduler=args.scheduler,
        progress=not args.quiet,
        announce=announce,
    )
    _complain(report)
    counts = report.counts
    if not counts["frames"]:
        raise ValueError("No frame could be used, so no catalog was written.")
    # A frame that was to be put on the reference is not done by agreeing with its neighbours.
    untied = 0 if args.reference is None else counts["frames"] - counts["tied"]
    if untied:
        complain(
            "warning",
            f"{untied} of {counts['frames']} frames are not tied to the reference, so their "
            "positions are only relative; see the status column of the FRAMES table. Check the "
            "reference's positions and their units, or raise --search-radius.",
        )
    announce(
        f"Wrote {output}: {counts['objects']} objects from {counts['detections']} detections in "
        f"{counts['frames']} frames, of which {counts['refined']} were refined."
    )
    partial = counts["left_out"] or counts["unrefined"] or untied
    return Status.PARTIAL if partial else Status.COMPLETE


def _with_tables(entries: list[Entry], names: list[str]) -> list[Entry]:
    tables = [user_path(name).absolute() for name in expanded(names)]
    if not tables:
        return entries
    if len(tables) != len(entries):
        raise ValueError(
            f"--catalogs names {len(tables)} files for {len(entries)} images or headers. "
            "Give one for each."
        )
    stems = [e.path.with_suffix("") if e.path.suffix in _HEADERS else e.path for e in entries]
    return [e._replace(table=t) for e, t in zip(entries, in_order_of(stems, tables), strict=True)]


def _settings(args: argparse.Namespace) -> Settings:
    options = arguments.refinement_options(args)
    given = [name for name, value in options.items() if value is not False or name == "robust"]
    given += ["reference"] * (args.reference is not None)
    if args.no_refine and (idle := set(given) - {"origin", "columns", "obstime"}):
        flag = min(idle).replace("_", "-").replace("robust", "no-robust")
        raise ValueError(f"--{flag} has no effect with --no-refine. Leave out one of them.")
    if args.reference_only and args.reference is None:
        raise ValueError("--reference-only needs --reference.")
    if args.reference_columns is not None and args.reference is None:
        raise ValueError("--reference-columns has no effect without --reference.")
    mask = args.mask and user_path(args.mask).absolute()
    if mask and not mask.is_file():
        raise FileNotFoundError(f"The mask {args.mask} is not a file. Check the path.")
    return Settings(
        refine=not args.no_refine,
        reference=args.reference,
        refinement=options,
        extraction={"fwhm": args.fwhm, "threshold": args.threshold, "mask": mask},
        filter_keys=args.filter_key,
        visit_keys=args.visit_key,
        link_radius=math.inf if args.link_radius is None else args.link_radius.to_value(u.rad),
        error_floor=None if args.error_floor is None else args.error_floor.to_value(u.rad),
        motions=args.motions,
    )


def _complain(report: Report) -> None:
    for kind, messages in (("warning", report.warnings), ("error", report.errors)):
        for message in messages[:_MESSAGES_SHOWN]:
            complain(kind, message, "the FRAMES table")
        if len(messages) > _MESSAGES_SHOWN:
            complain(kind, f"and {len(messages) - _MESSAGES_SHOWN} more.")
    counts = report.counts
    if not counts["frames"]:
        return
    for key, fate in (("left_out", "left out"), ("unrefined", "matched by their input WCS")):
        if counts[key]:
            complain(
                "warning",
                f"frames {fate}: {counts[key]}. The status column of the FRAMES table says why.",
            )
    if counts["failed"]:
        complain("warning", "run again with --overwrite to retry only the mosaics that failed.")
