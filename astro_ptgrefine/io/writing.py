"""Saving refined images, and putting their original WCS back."""

import os
import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.io import fits

from ..core.quiet import isolate_warnings
from ..exceptions import InputWarning
from ..wcs.backup import has_backup, restore_header
from ..wcs.reading import quietly
from ..wcs.record import recorded
from .atomic import atomic_write
from .destinations import check_folder, check_free, check_not_folder, real_paths
from .in_memory import as_hdus
from .rewrite import Edit, rewrite_headers

if TYPE_CHECKING:
    from ..result import Refinement


@dataclass
class _Output:
    """One file to write. ``frame`` is the first of its frames, an `ImageFrame`."""

    frame: Any
    edits: dict[int, Edit] = field(default_factory=dict)

    @property
    def path(self) -> Path | None:
        return self.frame.source if isinstance(self.frame.source, Path) else None


@isolate_warnings
def write_images(
    result: "Refinement", directory: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Save the images of `refine_images` under their own names, with refined headers.

    Only the headers of the science images change, and they get new checksums. Each tells what was
    done and keeps the original WCS. A frame that was not refined keeps its WCS and gets a card
    that says why. Every file appears whole or not at all.

    Parameters
    ----------
    result : `Refinement`
        From `refine_images`.
    directory : path-like
        Where the files go. It is made if need be.
    overwrite : bool, optional
        Whether to replace files that exist. With the inputs' own directory, this replaces them.

    Returns
    -------
    list of `~pathlib.Path`
        The files written, in input order. Inputs that share a name get their folder's name in
        front of it, and one that has no name is called ``image_N.fits`` by its place.

    Raises
    ------
    FileExistsError
        If a file exists and ``overwrite`` is false. Nothing has been written then.
    NotADirectoryError
        If ``directory`` is a file.

    Warns
    -----
    InputWarning
        For each input that could not be copied. The rest are written. Also for files that hold a
        gwcs, which stays as it was.

    See Also
    --------
    update_header, restore_image

    Examples
    --------
    >>> from astro_ptgrefine import refine_images, write_images
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 1)
    >>> result = refine_images(mosaic.render(), mosaic.reference)
    >>> [path.name for path in write_images(result, "refined")]
    ['image_0.fits', 'image_1.fits']
    """
    if getattr(result, "_images", None) is None:
        raise ValueError(
            "write_images needs the result of refine_images, which knows the images. After "
            "refine_pointing, put each of result.wcs into its header with update_header."
        )
    folder = Path(directory).expanduser()
    check_folder(folder)
    outputs = _outputs(result)
    notes = [f"{o.frame.name} was not written: {o.frame.problem}" for o in outputs if not o.edits]
    inputs = real_paths(output.path for output in outputs)
    outputs = [output for output in outputs if output.edits]
    paths = [folder / name for name in _unique_names(outputs)]
    for output, path in zip(outputs, paths, strict=True):
        check_free(path, output.path, inputs, overwrite)
    folder.mkdir(parents=True, exist_ok=True)

    written = []
    for output, path in zip(outputs, paths, strict=True):
        try:
            _write(output, path)
        except ValueError as error:  # a fault of this input; one of the disk stops them all
            notes.append(f"{path.name} was not written: {error}")
        else:
            written.append(path)
    if stale := [output.frame.name for output in outputs if output.frame.has_asdf]:
        notes.append(
            f"Only the FITS WCS of {stale[0]} is refined, not the gwcs in its ASDF extension, "
            f"which the JWST pipeline uses ({len(stale)} such files). Give that to refine_pointing."
        )
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    return written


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
        need be.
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
    >>> fits.PrimaryHDU(header=header).writeto("refined.fits")
    >>> restore_image("refined.fits", "original.fits")
    >>> fits.getval("original.fits", "CRVAL1")
    150.0
    """
    path, output = Path(path).expanduser(), Path(output).expanduser()
    check_not_folder(output, f"Name a file, such as {output / path.name}.")
    check_folder(output.parent)
    check_free(output, path, real_paths([path]), overwrite)
    path.stat()  # make no folder for a file that is not there
    output.parent.mkdir(parents=True, exist_ok=True)
    refined = []

    def restore(header: fits.Header) -> fits.Header:
        # A frame that was held fixed has a record, but no old cards.
        refined.append(has_backup(header) or "PTGRTIED" in header)
        return restore_header(header)

    rewrite_headers(path, output, restore)
    if not any(refined):
        warnings.warn(
            f"{path} was never refined, so there is no earlier WCS to restore: {output} has the "
            "same one. Give a file from write_images.",
            InputWarning,
            stacklevel=3,
        )


def planned_names(frames: list[Any]) -> dict[str, Path | None]:
    """The names under which these frames from files will be written, and the file of each."""
    readable = {os.path.realpath(f.source): _Output(f) for f in frames if f.hdu is not None}
    outputs = list(readable.values())
    return dict(zip(_unique_names(outputs), (output.path for output in outputs), strict=True))


def _outputs(result: Any) -> list[_Output]:
    if list(result.frames["name"]) != [frame.name for frame in result._images]:
        raise ValueError("result.frames is no longer in input order. Sort or cut a copy of it.")
    outputs: dict[Any, _Output] = {}
    for frame, wcs, row in zip(result._images, result.wcs, result.frames, strict=True):
        key = os.path.realpath(frame.source) if isinstance(frame.source, Path) else frame.exposure
        output = outputs.setdefault(key, _Output(frame))
        if frame.hdu is not None:
            output.edits[frame.hdu] = partial(recorded, wcs=wcs, row=row)
    return list(outputs.values())


def _own_name(output: _Output) -> str:
    if output.path:
        return output.path.name
    filename = getattr(output.frame.source, "filename", lambda: None)()
    if isinstance(filename, str):
        return Path(filename).name.removesuffix(".fz").removesuffix(".zip")
    return f"image_{output.frame.exposure}.fits"


def _unique_names(outputs: list[_Output]) -> list[str]:
    """Letter case is ignored, as some file systems ignore it."""
    names = [_own_name(output) for output in outputs]
    folders = [list(Path(os.path.normpath(o.path)).parts[1:-1]) if o.path else [] for o in outputs]
    while True:
        counts = Counter(name.casefold() for name in names)
        shared = [i for i, name in enumerate(names) if counts[name.casefold()] > 1]
        if not shared:
            return names
        for i in shared:
            prefix = folders[i].pop() if folders[i] else outputs[i].frame.exposure
            names[i] = f"{prefix}_{names[i]}"


def _write(output: _Output, path: Path) -> None:
    if output.path:
        rewrite_headers(output.path, path, output.edits)
        return
    with quietly():
        hdus = as_hdus(output.frame.source, output.frame.wcs)
        for index, edit in output.edits.items():
            hdus[index].header = edit(hdus[index].header)
        with atomic_write(path) as temporary:
            hdus.writeto(temporary, output_verify="silentfix+ignore", checksum=True)
