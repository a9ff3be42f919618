"""Global pointing refinement of overlapping astronomical images."""

from importlib import import_module as _import_module

TYPE_CHECKING = False  # as typing has it, whose import would leave more time for a stray Ctrl-C
if TYPE_CHECKING:
    from .catalog import Catalog, ConeSearch, build_catalog
    from .exceptions import (
        InputWarning,
        NotRefinedWarning,
        PtgrefineWarning,
        ReferenceServiceError,
        ReferenceWarning,
        ResidualPatternWarning,
    )
    from .extraction import extract_sources
    from .fitting import FittedWCS, PixelTransform, fit_transform, fit_wcs
    from .inputs.guess import guess_wcs
    from .inputs.rules import MatchRules
    from .io.writing import restore_image, write_images
    from .reference import conf, fetch_reference
    from .refine import match_sources, refine_images, refine_pointing
    from .result import Refinement
    from .reuse.apply import apply_solution
    from .wcs.backup import restore_header
    from .wcs.headers import update_header

__version__ = "0.2.0"

__all__ = [
    "Catalog",
    "ConeSearch",
    "FittedWCS",
    "InputWarning",
    "MatchRules",
    "NotRefinedWarning",
    "PixelTransform",
    "PtgrefineWarning",
    "ReferenceServiceError",
    "ReferenceWarning",
    "Refinement",
    "ResidualPatternWarning",
    "apply_solution",
    "build_catalog",
    "conf",
    "extract_sources",
    "fetch_reference",
    "fit_transform",
    "fit_wcs",
    "guess_wcs",
    "match_sources",
    "refine_images",
    "refine_pointing",
    "restore_header",
    "restore_image",
    "update_header",
    "write_images",
]

# Each name is imported on first use, so that the command can start, and be stopped, at once.
_HOMES = {
    ".catalog": ("Catalog", "ConeSearch", "build_catalog"),
    ".exceptions": (
        "InputWarning",
        "NotRefinedWarning",
        "PtgrefineWarning",
        "ReferenceServiceError",
        "ReferenceWarning",
        "ResidualPatternWarning",
    ),
    ".extraction": ("extract_sources",),
    ".fitting": ("FittedWCS", "PixelTransform", "fit_transform", "fit_wcs"),
    ".inputs.guess": ("guess_wcs",),
    ".inputs.rules": ("MatchRules",),
    ".io.writing": ("restore_image", "write_images"),
    ".reference": ("conf", "fetch_reference"),
    ".refine": ("match_sources", "refine_images", "refine_pointing"),
    ".result": ("Refinement",),
    ".reuse.apply": ("apply_solution",),
    ".wcs.backup": ("restore_header",),
    ".wcs.headers": ("update_header",),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        from importlib.util import find_spec

        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(_import_module(home, __name__), name))
        if name.isidentifier() and name[0] != "_" and find_spec(f"{__name__}.{name}"):
            return _import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
