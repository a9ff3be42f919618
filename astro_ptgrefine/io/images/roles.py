"""Which images are science frames, and which hold their uncertainty or quality."""

import re
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits

from ...wcs.reading import card_value

_NAMES = {
    "science": "SCI SCIENCE IMAGE",
    "sigma": "ERR ERROR ERRORS SIG SIGMA UNC UNCERT UNCERTAINTY RMS NOISE STD STDDEV",
    "variance": "VAR VARIANCE",
    "inverse variance": "IVAR INVVAR",
    "weight": "WHT WGT WEIGHT WEIGHTS CONF",
    "quality": "DQ MASK MSK FLAG FLAGS BPM QUAL QUALITY",
    "other": "D2IMARR WCSDVARR CON CTX AREA SAMP TIME BKG BACKGROUND SKY PSF PSFIMAGE COVERAGE "
    "EXPMAP POISSON RNOISE FLAT MODEL RESIDUAL",
}
_ROLE_OF = {name: role for role, names in _NAMES.items() for name in names.split()}
_ASTROPY_KINDS = {"VarianceUncertainty": "variance", "InverseVariance": "inverse variance"}

# Files that lie beside a science file: the ending of its name, the ending of theirs, their role.
_BESIDE = [
    ("_cbcd", "_cbunc", "sigma"),
    ("_bcd", "_bunc", "sigma"),
    ("_maic", "_munc", "sigma"),
    ("_cbcd", "_bimsk", "spitzer mask"),
    ("_bcd", "_bimsk", "spitzer mask"),
    ("", ".weight", "weight"),
]
# NOIRLab's pipelines put the kind of a product inside its name, as in c4d_..._ooi_g_v1.fits.fz.
_NOIRLAB = re.compile(r"(?<=_o[opsk])[idwe](?=_|$)")
_NOIRLAB_ROLES = {"d": "quality", "w": "weight", "e": "other"}
_FITS_SUFFIX = re.compile(r"(\.(fits?|fts))?(\.(gz|bz2|xz|fz|zip))*$", re.IGNORECASE)


@dataclass(frozen=True)
class Plane:
    """An HDU that holds an image."""

    index: int
    header: fits.Header
    shape: tuple[int, ...]  # in NumPy's order
    role: str | None  # None if its name does not tell
    chip: str  # what is left of its name without the role, such as CHIP2 of CHIP2.ERR
    version: object


def find_planes(hdus: fits.HDUList) -> list[Plane]:
    planes = []
    for index, hdu in enumerate(hdus):
        if not hdu.is_image or not getattr(hdu, "shape", ()) or 0 in hdu.shape:
            continue
        planes.append(Plane(index, hdu.header, hdu.shape, *name_parts(hdu.header)))
    return planes


def name_parts(header: fits.Header) -> tuple[str | None, str, object]:
    """The role, chip and version of a `Plane`."""
    name = str(card_value(header, "EXTNAME") or "PRIMARY" * ("SIMPLE" in header)).upper()
    words = re.findall(r"[A-Z]+|\d+", name)
    roles = [_ROLE_OF[word] for word in ([name] if name in _ROLE_OF else words) if word in _ROLE_OF]
    role = roles[-1] if roles else None  # VAR_POISSON is only a part of the variance
    role = _ASTROPY_KINDS.get(card_value(header, "UTYPE"), role)
    chip = " ".join(word for word in words if word not in _ROLE_OF)
    return role, chip, header.get("EXTVER", 1)


def science_planes(planes: list[Plane]) -> list[Plane]:
    """Those named as science. Failing that, those with a WCS and any others of their shape."""
    named = [plane for plane in planes if plane.role == "science"]
    unnamed = [plane for plane in planes if plane.role is None]
    if not named and not unnamed:
        # The one image of a file may be called SKY or TIME and still be what the user means.
        return planes if len(planes) == 1 and planes[0].role == "other" else []
    shapes = {plane.shape for plane in named + unnamed if _has_wcs(plane)}
    if named and (any(map(_has_wcs, named)) or not shapes):
        return named
    return [plane for plane in unnamed if plane.shape in shapes or not shapes]


def _has_wcs(plane: Plane) -> bool:
    return "CTYPE1" in plane.header or "PLTRAH" in plane.header


def companions(plane: Plane, science: list[Plane], planes: list[Plane]) -> dict[str, int]:
    """The extensions that describe the pixels of ``plane``, by role."""
    found: dict[str, int] = {}
    for other in planes:
        if other.role in (None, "science", "other") or other.shape != plane.shape:
            continue
        owners = [s for s in science if (s.chip, s.version) == (other.chip, other.version)]
        if len(owners) != 1:
            owners = [s for s in science if s.chip and s.chip == other.chip]
        if len(owners) != 1:
            owners = science if len(science) == 1 else _owner_by_order(other, science, planes)
        if owners and owners[0] is plane:
            found.setdefault(str(other.role), other.index)
    return found


def _owner_by_order(other: Plane, science: list[Plane], planes: list[Plane]) -> list[Plane]:
    """With one for each science frame, they pair off in order. Anything else is ambiguous."""
    alike = [plane.index for plane in planes if plane.role == other.role]
    return [science[alike.index(other.index)]] if len(alike) == len(science) else []


def split_suffix(name: str) -> tuple[str, str]:
    """``("a", ".fits.gz")`` from ``"a.fits.gz"``."""
    stem = _FITS_SUFFIX.sub("", name, count=1)
    return stem, name[len(stem) :]


def files_beside(path: Path) -> dict[str, Path]:
    """The files of uncertainty and quality that lie beside a science file, by role."""
    return {role: other for role, other in names_beside(path).items() if other.is_file()}


def names_beside(path: Path) -> dict[str, Path]:
    """Where those would be."""
    stem, suffix = split_suffix(path.name)
    candidates = [
        (role, path.with_name(stem.removesuffix(own) + theirs + suffix))
        for own, theirs, role in _BESIDE
        if stem.endswith(own)
    ]
    if (kind := _NOIRLAB.search(stem)) and kind[0] == "i":
        candidates += [
            (role, path.with_name(_NOIRLAB.sub(letter, stem) + suffix))
            for letter, role in _NOIRLAB_ROLES.items()
        ]
    return dict(candidates)


def is_named_as_companion(path: Path) -> bool:
    stem = split_suffix(path.name)[0]
    if kind := _NOIRLAB.search(stem):
        return kind[0] != "i"
    return stem.endswith(tuple(theirs for _, theirs, _ in _BESIDE))


def is_marked_as_companion(header: fits.Header) -> bool:
    """By the primary header, for a file that has been renamed."""
    return str(card_value(header, "PRODTYPE")).strip().lower() in ("dqmask", "wtmap", "expmap")
