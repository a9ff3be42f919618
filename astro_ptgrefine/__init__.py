"""Global pointing refinement of overlapping astronomical images."""

from importlib.metadata import version as _installed_version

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
from .inputs.rules import MatchRules
from .io.writing import restore_image, write_images
from .reference import conf, fetch_reference
from .refine import match_sources, refine_images, refine_pointing
from .result import Refinement
from .wcs.backup import restore_header
from .wcs.headers import update_header

__version__ = _installed_version("astro_ptgrefine")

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
    "build_catalog",
    "conf",
    "extract_sources",
    "fetch_reference",
    "fit_transform",
    "fit_wcs",
    "match_sources",
    "refine_images",
    "refine_pointing",
    "restore_header",
    "restore_image",
    "update_header",
    "write_images",
]
