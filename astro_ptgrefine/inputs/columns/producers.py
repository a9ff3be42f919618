"""Which program made a source table, and so what its columns mean."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from .names import Choices, Field, Names, plain
from .sky import SKY_ROLES, SkyColumns, find_sky
from .values import find_brightness

SOURCE_ROLES = ("x", "y", "x_err", "y_err", "xy_corr", "flux", "mag", "flags", *SKY_ROLES)

# Only the flags that spoil a position count. A neighbour or a deblending does not.
_SEXTRACTOR_BAD = 4 | 8 | 32 | 64 | 128  # saturated, cut by the edge, incomplete, overflowed
_SEXTRACTOR_WINDOW_BAD = 4  # no positive flux in the window
_SEP_BAD = 2 | 4 | 8  # cut by the edge, overflowed, singular
_PSF_FIT_BAD = 2 | 4 | 8 | 64 | 128 | 256 | 512  # off the image, negative, or no fit
_HAP_BAD = 2 | 4 | 16 | 32 | 64 | 128  # saturated, a hot pixel, false, at the edge, a cosmic ray
_ANY = -1
# Any of these spoils a position of Rubin's, or marks a blend that is also listed by its parts.
_RUBIN_BAD = (
    *("centroid_flag", "slot_centroid_flag", "base_sdsscentroid_flag", "sky_source"),
    *("deblend_nchild", "pixelflags_saturatedcenter", "pixelflags_crcenter"),
    *("base_pixelflags_flag_saturatedcenter", "base_pixelflags_flag_crcenter"),
)

_SEXTRACTOR_KINDS = ("win", "psf", "model", "")
# In order of preference; the name of the x column, with the first x turned to y for its partner.
_POSITIONS = {
    "x": "plain",
    "x_fit": "photutils",
    "x_centroid_win": "photutils",
    "x_centroid": "photutils",
    "x_centroid_quad": "photutils",
    **{f"x{kind}_image": "SExtractor" for kind in _SEXTRACTOR_KINDS},
    "x_image_dbl": "SExtractor",
    "xcenter": "xcenter",
    "slot_centroid_x": "Rubin",
    "base_sdsscentroid_x": "Rubin",
    "x_peak": "photutils",
}
_ERROR_SPELLINGS = ("{}_err", "{}_error", "e_{}", "err_{}", "sigma_{}", "{}_sigma", "{}_unc")
_VAGUE_SKY = (("dra", "dde"), ("dra", "ddec"), ("alpha", "delta"), ("lon", "lat"))
_SEP_COLUMNS = ("errx2", "tnpix", "cpeak", "cflux")
_DAOPHOT_COLUMNS = ("merr", "merr1", "msky", "sharpness", "sround", "chi", "cier", "pier")


class Layout(NamedTuple):
    """The columns of a source table. At most one of the three forms of error is set."""

    names: Names
    producer: str
    origin: int | None  # None where the names do not tell
    position: tuple[Field, ...]  # x and y, or nothing
    sigmas: tuple[Field, ...]
    moments: tuple[Field, ...]  # two variances and perhaps their covariance
    ellipse: tuple[Field, ...]  # two semi-axes and perhaps the angle from x towards y
    correlation: Field | None
    brightness: Field | None
    flags: tuple[tuple[Field, int], ...]  # with the bits that make a source unusable
    sky: SkyColumns | None
    possible_sky: SkyColumns | None  # too vague to use as positions, but good for a check


@lru_cache(maxsize=256)
def find_layout(column_names: tuple[str, ...], choices: Choices) -> Layout:
    """Work out the layout, once for all the tables that have these columns."""
    names = Names(column_names, choices)
    position = _position(names)
    producer, origin = _producer(names, position[0]) if position else ("", 0)
    sigmas, moments, ellipse = _errors(names, position, producer) if position else ((), (), ())
    vague = next(filter(None, (names.find_all(*pair) for pair in _VAGUE_SKY)), ())
    return Layout(
        names,
        producer,
        origin,
        position,
        sigmas,
        moments,
        ellipse,
        names.pick("xy_corr", "xy_corr"),
        find_brightness(names),
        _flags(names, position, producer),
        find_sky(names),
        SkyColumns(vague[0], vague[1], "") if vague else None,
    )


def _position(names: Names) -> tuple[Field, ...]:
    x, y = names.chosen("x"), names.chosen("y")
    if x or y:
        x, y = x or names.find("x"), y or names.find("y")
        if x is None or y is None:
            raise ValueError("the column mapping must name both x and y.")
        return x, y
    if "x" in names.choices or "y" in names.choices:
        return ()
    if _is_banzai(names) and (windowed := names.find_all("xwin", "ywin")):
        return windowed
    pairs = (names.find_all(alias, alias.replace("x", "y", 1)) for alias in _POSITIONS)
    return next(filter(None, pairs), ())


def _is_banzai(names: Names) -> bool:
    """It has SEP's names but counts from 1, and leaves out columns that SEP always gives."""
    has_its_own = names.has("fluxaper1", "fluxrad50") or names.find_all(
        "xwin", "xpeak", "background"
    )
    return bool(has_its_own) and not names.has(*_SEP_COLUMNS)


def _producer(names: Names, x: Field) -> tuple[str, int | None]:
    alone = Names([x.name])
    if alone.has("x", "xwin") and _is_banzai(names):
        return "BANZAI", 1
    if x.name in ("X-Center", "X-Centroid") or (
        alone.has("xcenter", "xcentroid") and names.starts("magap2")
    ):
        return "HAP", 0
    if alone.has("x") and names.has("psfflux", "calibflux", "coord_ra", "centroid_flag"):
        return "Rubin", 0
    family = next((family for alias, family in _POSITIONS.items() if alone.has(alias)), "")
    if family == "SExtractor":
        return family, 1
    if family == "xcenter":  # photutils counts these from 0, and DAOPHOT from 1
        if names.starts("aperture_sum"):
            return "photutils", 0
        is_daophot = x.name == "XCENTER" or names.has(*_DAOPHOT_COLUMNS)
        return ("DAOPHOT", 1) if is_daophot else ("", None)
    if family == "plain" and names.has(*_SEP_COLUMNS):
        return "SEP", 0
    if family == "plain" and (names.find_all("delta_x", "delta_y") or names.has("blendid")):
        return "APEX", 1
    return family, 0


def _errors(
    names: Names, position: tuple[Field, ...], producer: str
) -> tuple[tuple[Field, ...], tuple[Field, ...], tuple[Field, ...]]:
    if "x_err" in names.choices or "y_err" in names.choices:
        fields = [names.pick(role, role) for role in ("x_err", "y_err")]
        if not all(fields) and (names.chosen("x_err") or names.chosen("y_err")):
            raise ValueError("the column mapping must name both x_err and y_err; they may be one.")
        return tuple(filter(None, fields)) if all(fields) else (), (), ()
    stems = [(position[0].name, position[1].name), ("x", "y"), ("x_0", "y_0")]
    spellings = _ERROR_SPELLINGS + ("delta_{}",) * (producer == "APEX")
    for x, y in stems:
        for spelling in spellings:
            if sigmas := names.find_all(spelling.format(x), spelling.format(y)):
                return sigmas, (), ()
    if moments := names.find_all("errx2", "erry2"):
        return (), moments + names.find_all("errxy"), ()
    for kind in (plain(position[0].name)[1:].partition("image")[0], *_SEXTRACTOR_KINDS):
        if moments := names.find_all(f"errx2{kind}_image", f"erry2{kind}_image"):
            return (), moments + names.find_all(f"errxy{kind}_image"), ()
        if axes := names.find_all(f"erra{kind}_image", f"errb{kind}_image"):
            return (), (), axes + names.find_all(f"errtheta{kind}_image")
    return (), (), ()


def _flags(
    names: Names, position: tuple[Field, ...], producer: str
) -> tuple[tuple[Field, int], ...]:
    if "flags" in names.choices:
        chosen = names.chosen("flags")
        return ((chosen, _ANY),) if chosen else ()
    x = plain(position[0].name) if position else ""
    rules = {}
    if producer == "SExtractor" or (not position and names.starts("alpha")):
        rules = {"flags": _SEXTRACTOR_BAD}
        if "win" in x:
            rules["flags_win"] = _SEXTRACTOR_WINDOW_BAD
    elif producer in ("SEP", "BANZAI"):
        rules = {"flag": _SEP_BAD}
    elif producer == "HAP":
        rules = {"flags": _HAP_BAD}
    elif producer == "Rubin":
        rules = dict.fromkeys(_RUBIN_BAD, _ANY)
    elif producer == "DAOPHOT":
        # In the output of phot, PIER is about the apertures; after a PSF fit it is about the fit.
        rules = {"cier" if names.has("cier") else "pier": _ANY}
    elif x == "xfit":
        rules = {"flags": _PSF_FIT_BAD}
    return tuple((field, bits) for alias, bits in rules.items() if (field := names.find(alias)))


def names_a_position(column_names: Iterable[str]) -> bool:
    """Whether these names include pixel or sky positions that are known without a mapping."""
    names = Names(column_names)
    try:
        return bool(_position(names) or find_sky(names))
    except ValueError:  # more than one spelling of a position
        return True
