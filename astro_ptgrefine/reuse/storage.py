"""A `Refinement` as one FITS file. docs/solutions.rst describes the format."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from ..core.arrays import Index
from ..core.sphere import Array, norm, to_vectors
from ..io.atomic import atomic_write
from ..io.images import ImageFrame
from ..io.images.history import History
from ..io.raw_fits import RawReader, ones_sum, stated_sum
from ..io.result_tables import hdu_table, table_hdu
from ..io.wcs_bytes import wcs_from_bytes, wcs_to_bytes
from ..wcs.correction import SkyCorrection
from ..wcs.reading import last_line
from ..wcs.record import software
from .covariances import Stored
from .starts import Start, starts_of

FORMAT_VERSION = 1
MOST_CORRELATED = 500  # frames of one mosaic whose whole covariance is kept: 18 MB
_KIND = "astro_ptgrefine solution"
_LAST_HDU = "WCS"


def write_solution(result: Any, path: Path) -> None:
    # The user may have added columns, which are kept, or have sorted or cut the rows.
    rows, frames = result._rows, result.frames
    shared = [name for name in ("name", "ra", "dec") if name in rows.colnames]
    if not set(rows.colnames) <= set(frames.colnames) or any(
        np.asarray(rows[name]).tobytes() != np.asarray(frames[name]).tobytes() for name in shared
    ):
        frames = rows
    wcs = [wcs_to_bytes(one) for one in result.wcs]
    kept = [_kept(rows[index]) for index, _ in result._covariances]
    covariances = [
        part.ravel()
        for (_, covariance), some in zip(result._covariances, kept, strict=True)
        for part in (covariance.blocks, covariance.between(some))
    ]
    details = {
        "chi2": float(result.chi2),
        "dof": int(result.dof),
        "converged": bool(result.converged),
        "history": list(result.history),
        "frames_meta": dict(frames.meta),
        "matches_meta": dict(result.matches.meta),
        "wcs_lengths": list(map(len, wcs)),
        "covariances": [
            {"frames": index, "kept": some}
            for (index, _), some in zip(result._covariances, kept, strict=True)
        ],
        "corrections": [
            [
                {"mark": start.mark, "is_first": start.is_first, **vars(start.correction)}
                for start in starts_of(result, i)
            ]
            for i in range(len(rows))
        ],
        "images": result._images and [_image_details(image) for image in result._images],
    }
    text = json.dumps(details, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    cards = [("PTGRKIND", _KIND), ("PTGRSOLV", FORMAT_VERSION, "format of this file")]
    hdus = [
        fits.PrimaryHDU(header=fits.Header([*cards, ("PTGRSOFT", software(), "the program")])),
        table_hdu(frames, "FRAMES"),
        table_hdu(result.matches, "MATCHES"),
        fits.ImageHDU(np.array(result._corners), name="CORNERS"),
        fits.ImageHDU(result._match_pixels.flatten(), name="PIXELS"),
        fits.ImageHDU(np.concatenate([np.empty(0), *covariances]), name="COVARIANCE"),
        fits.ImageHDU(np.frombuffer(text.encode(), np.uint8), name="DETAILS"),
        fits.ImageHDU(np.frombuffer(b"".join(wcs), np.uint8), name=_LAST_HDU),
    ]
    with atomic_write(path) as temporary:
        fits.HDUList(hdus).writeto(temporary, checksum=True)


def _kept(rows: QTable) -> Index:
    """The frames in the middle of the largest set, which are those that the plots show."""
    if len(rows) <= MOST_CORRELATED:
        return np.arange(len(rows))
    centre, mosaic = to_vectors(rows["ra"].value, rows["dec"].value), np.asarray(rows["mosaic"])
    middle = centre[mosaic == np.bincount(mosaic[mosaic >= 0], minlength=1).argmax()].mean(axis=0)
    return np.sort(np.argsort(norm(centre - middle))[:MOST_CORRELATED])


def _image_details(image: ImageFrame) -> dict[str, Any]:
    return {
        "name": image.name,
        "exposure": image.exposure,
        "path": str(image.source) if isinstance(image.source, Path) else None,
        "hdu": image.hdu,
        "detector": image.detector,
        "problem": image.problem,
        "epoch": image.epoch,
        "labels": image.history.labels,
        "files": {role: str(path) for role, path in image.files.items()},
        "digests": sorted(image.digests),
    }


def read_solution(path: Path) -> dict[str, Any]:
    """The fields of a `Refinement`."""
    _check(path)
    with path.open("rb") as stream, fits.open(stream, memmap=False) as hdus:
        try:
            return _fields(hdus)
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({last_line(error)}). Write it again.") from error


def _check(path: Path) -> None:
    path.stat()
    with RawReader(path) as reader:
        places = reader.places()
        if places[0].header.get("PTGRKIND") != _KIND:
            raise ValueError(
                f"{path} is not a solution. Give a file from Refinement.write, or from "
                "ptgrefine refine --solution."
            )
        if (version := places[0].header.get("PTGRSOLV")) != FORMAT_VERSION:
            raise ValueError(
                f"{path} is a solution in format {version}, and this astro_ptgrefine knows format "
                f"{FORMAT_VERSION}. Upgrade it: pip install --upgrade astro_ptgrefine"
            )
        is_whole = any(place.header.get("EXTNAME") == _LAST_HDU for place in places)
        for place in places:
            reader.seek(place.data)
            is_whole &= stated_sum(place.header) in (None, ones_sum(reader.chunks(place.size)))
    if not is_whole:
        raise ValueError(f"{path} is damaged or cut short. Copy or write it again.")


def _fields(hdus: fits.HDUList) -> dict[str, Any]:
    def numbers(name: str) -> Array:
        return np.array([] if hdus[name].data is None else hdus[name].data, float)

    details = json.loads(hdus["DETAILS"].data.tobytes())
    frames, matches = hdu_table(hdus["FRAMES"]), hdu_table(hdus["MATCHES"])
    frames.meta, matches.meta = details["frames_meta"], details["matches_meta"]
    every_wcs = np.split(hdus[_LAST_HDU].data, np.cumsum(details["wcs_lengths"])[:-1])
    covariances, values = [], numbers("COVARIANCE")
    for entry in details["covariances"]:
        index, kept = np.array(entry["frames"], np.intp), np.array(entry["kept"], np.intp)
        blocks, matrix, values = np.split(values, np.cumsum([9 * index.size, 9 * kept.size**2]))
        stored = Stored(
            blocks.reshape(-1, 3, 3), kept, matrix.reshape(3 * kept.size, 3 * kept.size)
        )
        covariances.append((index, stored))
    return {
        "wcs": [wcs_from_bytes(content.tobytes()) for content in every_wcs],
        "frames": frames,
        "matches": matches,
        **{name: details[name] for name in ("chi2", "dof", "converged")},
        "history": tuple(details.get("history", ())),
        "_covariances": covariances,
        "_corners": numbers("CORNERS"),
        "_match_pixels": numbers("PIXELS").reshape(-1, 2),
        "_images": details["images"] and [_image(image) for image in details["images"]],
        "_starts": [list(map(_start, starts)) for starts in details["corrections"]],
    }


def _start(saved: dict[str, Any]) -> Start:
    mark, centre, rotation, terms = (
        np.array(saved[name], float) for name in ("mark", "centre", "rotation", "terms")
    )
    correction = SkyCorrection(centre, saved["radius"], rotation, terms.reshape(-1, 2))
    return Start(mark, correction, saved["is_first"])


def _image(saved: dict[str, Any]) -> ImageFrame:
    gone = "its pixels were in memory. Give the image to apply_solution."
    return ImageFrame(
        saved["name"],
        saved["exposure"],
        saved["path"] and Path(saved["path"]),
        hdu=saved["hdu"] if saved["path"] else None,
        detector=saved["detector"],
        problem=saved["problem"] if saved["path"] else gone,
        epoch=saved["epoch"],
        files={role: Path(path) for role, path in saved["files"].items()},
        history=History(saved["labels"]),
        digests=set(saved["digests"]),
    )
