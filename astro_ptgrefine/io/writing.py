"""Saving refined images, and putting their original WCS back."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.quiet import isolate_warnings
from ..core.tasks import run_tasks
from ..exceptions import InputWarning
from ..wcs.backup import has_backup
from ..wcs.reading import quietly
from ..wcs.science import Outcome
from . import file_kinds
from .destinations import check_folder, check_not_folder
from .digests import digest
from .fits_edits import Edits
from .images import ImageFrame
from .images.roles import files_beside, names_beside
from .outputs import Output, accounted, check_places, is_input, outputs_of, place, writable
from .paths import user_path
from .raw_fits import RawReader, UnreadableFileError

if TYPE_CHECKING:
    from ..result import Refinement

_SIDE_BY_SIDE = 4  # files, so that one is copied while another waits for the disk


class Writer:
    """Writes outputs one by one. A fault of one input is noted; one of the disk stops them all."""

    def __init__(self) -> None:
        self.written: list[Path] = []
        self.notes: list[str] = []
        self.stale: list[tuple[str, str]] = []  # frames whose gwcs could not follow, and why
        self._replaced: list[Path] = []

    def extend(self, other: "Writer") -> None:
        for name, items in vars(self).items():
            items.extend(getattr(other, name))

    def write(self, source: Path | None, path: Path, write: Any, *arguments: Any) -> Any:
        """What ``write(destination, *arguments)`` returns, or None if it fails."""
        try:
            with accounted(path, self._replaced), quietly():
                target, replaces = writable(path, source), is_input(path, source)
                before = target.stat() if replaces and target.exists() else None
                answer = write(target, *arguments)
        except ValueError as error:
            self.notes.append(f"{path.name} was not written: {error}")
            return None
        if before and target.stat().st_ino != before.st_ino:
            self._replaced.append(path)
            if before.st_nlink > 1:
                self.notes.append(f"{path} was replaced, but its hard links keep the old WCS.")
        return answer

    def warn(self) -> None:
        for note in self.notes:
            warnings.warn(note, InputWarning, stacklevel=4)


@isolate_warnings
def write_images(
    result: "Refinement", directory: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Save the images of `refine_images` under their own names, with refined headers.

    Each science header tells what was done and keeps the original WCS. Every other statement of
    that WCS follows it: ``S_REGION``, the headers of errors and flags, a gwcs, and the weight
    files beside the image, which are copied along. A frame that was not refined keeps its WCS and
    gets a card that says why. Every file appears whole or not at all.

    Parameters
    ----------
    result : `Refinement`
        From `refine_images` or `apply_solution`.
    directory : path-like
        Where the files go. It is made if need be.
    overwrite : bool, optional
        Whether to replace files that exist. With the inputs' own directory, this replaces them.

    Returns
    -------
    list of `~pathlib.Path`
        The images written, in input order. Inputs that share a name get their folder's name in
        front of it, and one that has no name is called ``image_N.fits`` by its place.

    Raises
    ------
    FileExistsError
        If a file exists and ``overwrite`` is false. Nothing has been written then.
    NotADirectoryError
        If ``directory`` is a file.
    OSError
        If the disk fails. The message names the file, and the inputs that were replaced by then.

    Warns
    -----
    InputWarning
        For each input that could not be copied, has changed since it was refined, or would replace
        a read-only file. The rest are written. Also for a gwcs that could not follow.

    See Also
    --------
    update_header, restore_image

    Examples
    --------
    >>> from astro_ptgrefine import refine_images, write_images
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 1)
    >>> result = refine_images(mosaic.render(), mosaic.reference)
    >>> [path.name for path in write_images(result, "refined", overwrite=True)]
    ['image_0.fits', 'image_1.fits']
    """
    if getattr(result, "_images", None) is None:
        raise ValueError(
            "write_images needs the result of refine_images, which knows the images. After "
            "refine_pointing, use apply_solution, or put each of result.wcs into its header with "
            "update_header."
        )
    writer = write_outputs(result, user_path(directory), overwrite=overwrite)
    writer.warn()
    return writer.written


def write_outputs(
    result: Any, folder: Path | None, *, overwrite: bool, heads: bool = False
) -> Writer:
    """Copies or ``.head`` files in ``folder``; or if that is None, where the inputs are."""
    frames: list[ImageFrame] = result._images
    if list(result.frames["name"]) != [frame.name for frame in frames]:
        raise ValueError("result.frames is no longer in input order. Sort or cut a copy of it.")
    outputs = plan_outputs(frames, folder, (), overwrite=overwrite, heads=heads)[0]
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    writer = Writer()
    unread = {output.number for output in outputs_of(frames) if not output.frames}
    writer.notes += [
        f"{f.name} was not written: {f.problem}" for f in frames if f.exposure in unread
    ]

    def write(output: Output, writer: Writer) -> Writer:
        own = [frames[i] for i in output.frames]
        outcomes = {
            frames[i].hdu: Outcome(result.wcs[i], result.frames[i], result.frames.meta)
            for i in output.frames
        }
        edits = writer.write(output.file, output.path, _write_one, own, outcomes, heads)
        if edits is not None:
            writer.written.append(output.path)
            for source, path in output.companions.items():
                writer.write(source, path, _write_companion, source, edits)
            if edits.stale_gwcs:
                writer.stale.append((own[0].name, edits.stale_gwcs))
        return writer

    # Inputs are replaced in order, so that a run that is stopped can say which ones were.
    if all(o.file and not is_input(o.path, o.file) for o in outputs) and len(outputs) > 1:
        with ThreadPoolExecutor(_SIDE_BY_SIDE) as pool:
            for one in run_tasks(lambda output: write(output, Writer()), outputs, executor=pool):
                writer.extend(one)
    else:
        for output in outputs:
            write(output, writer)
    if stale := writer.stale:
        writer.notes.append(
            f"Only the FITS WCS of {stale[0][0]} is refined, not the gwcs in its ASDF extension, "
            f"which the JWST pipeline uses ({len(stale)} such files): {stale[0][1]}."
        )
    return writer


def plan_outputs(
    frames: Sequence[ImageFrame],
    folder: Path | None,
    other_inputs: Sequence[Any],
    *,
    overwrite: bool,
    heads: bool = False,
) -> tuple[list[Output], set[str]]:
    """The files to write, checked, and the real paths of all inputs."""
    if folder is not None:
        check_folder(folder)
    every = outputs_of(frames)
    outputs = [output for output in every if output.frames]
    place(outputs, folder, heads=heads)
    others = [*other_inputs, *(output.file for output in every)]
    return outputs, check_places(outputs, others, overwrite, in_place=folder is None)


def _write_one(
    path: Path, frames: list[ImageFrame], outcomes: dict[int, Outcome], heads: bool
) -> Edits:
    first, source = frames[0], frames[0].source
    _check_unchanged(frames)
    if not isinstance(source, Path):
        return file_kinds.write_from_memory(source, first.wcs, path, outcomes)
    if heads:
        file_kinds.write_head(source, path, outcomes)
        return Edits()
    edits = file_kinds.write_refined(source, path, outcomes)
    if first.digests and is_input(path, source):
        first.digests.add(digest(path))  # so that the result can be written once more
    return edits


def _write_companion(path: Path, source: Path, edits: Edits) -> None:
    file_kinds.write_companion(source, path, edits)


def _check_unchanged(frames: list[ImageFrame]) -> None:
    source, known = frames[0].source, frames[0].digests
    if isinstance(source, Path):
        try:
            source.stat()
            is_same = not known or digest(source) in known
        except OSError as error:
            raise UnreadableFileError(f"{source} cannot be read: {error.strerror}.") from None
    else:
        images = [source[f.hdu or 0] if isinstance(source, list) else source for f in frames]
        shapes = (image.shape if hasattr(image, "shape") else image.data.shape for image in images)
        is_same = all(shape == frame.shape for shape, frame in zip(shapes, frames, strict=True))
    if not is_same:
        raise ValueError(
            "it has changed since it was refined. Refine it again; or if its WCS has not been "
            "corrected since, carry the solution to it with apply_solution."
        )


@isolate_warnings
def restore_image(
    path: str | os.PathLike[str], output: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Copy a file from `write_images`, with the WCS that it had before its first refinement.

    Parameters
    ----------
    path : path-like
        The refined file.
    output : path-like
        The file to write. Its pixels are those of ``path``, byte for byte. Its folder is made if
        need be. Weight files beside ``path`` whose WCS was refined are restored beside it.
    overwrite : bool, optional
        Whether to replace ``output`` if it exists. It may be ``path`` itself.

    Warns
    -----
    InputWarning
        If no header of the file was ever refined. The copy then has the same WCS.

    See Also
    --------
    restore_header : The same for one header.

    Examples
    --------
    >>> from astropy.io import fits
    >>> from astro_ptgrefine import restore_image
    >>> header = fits.Header({"CRVAL1": 150.0003, "PTGRK001": "CRVAL1", "PTGRV001": 150.0})
    >>> fits.PrimaryHDU(header=header).writeto("refined.fits", overwrite=True)
    >>> restore_image("refined.fits", "original.fits", overwrite=True)
    >>> fits.getval("original.fits", "CRVAL1")
    150.0
    """
    path, output = user_path(path), user_path(output)
    check_not_folder(output, f"Name a file, such as {output / path.name}.")
    check_folder(output.parent)
    names = names_beside(output)
    beside = {f: names[role] for role, f in files_beside(path).items() if role in names}
    beside = {source: name for source, name in beside.items() if _has_moved(source)}
    check_places([Output(path, 0, path=output, companions=beside)], (), overwrite)
    path.stat()  # make no folder for a file that is not there
    output.parent.mkdir(parents=True, exist_ok=True)
    with quietly():
        was_refined = file_kinds.write_restored(path, writable(output, path))
        for source, name in beside.items():
            file_kinds.write_restored(source, writable(name, source))
    if not was_refined:
        warnings.warn(_never_refined(path, output), InputWarning, stacklevel=3)


def restore_outputs(outputs: Sequence[Output]) -> Writer:
    writer = Writer()
    for output in outputs:
        was_refined = writer.write(output.file, output.path, _restore, output.source)
        if was_refined is None:
            continue
        writer.written.append(output.path)
        if not was_refined:
            writer.notes.append(_never_refined(output.source, output.path))
        for source, path in output.companions.items():
            writer.write(source, path, _restore, source)
    return writer


def _restore(path: Path, source: Path) -> bool:
    if not source.is_file():
        raise ValueError(f"{source} is not a file. Check the path.")
    return file_kinds.write_restored(source, path)


def _has_moved(path: Path) -> bool:
    try:
        with RawReader(path) as reader:
            return any(has_backup(place.header) for place in reader.places())
    except UnreadableFileError:
        return False


def _never_refined(path: Path, output: Path) -> str:
    return (
        f"{path} was never refined, so there is no earlier WCS to restore: {output} has the same "
        "one. Give a file from write_images."
    )
