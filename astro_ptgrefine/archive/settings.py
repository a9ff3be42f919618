"""The options of a run."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    """All that can change a mosaic's catalog, but for its files. Its repr marks saved work."""

    refine: bool = True
    reference: str | None = None  # a file, or the name of a catalog to download
    refinement: dict[str, Any] = field(default_factory=dict)  # keywords of refine_images
    extraction: dict[str, Any] = field(default_factory=dict)  # fwhm, threshold and mask
    filter_keys: tuple[str, ...] = ()
    visit_keys: tuple[str, ...] = ()
    link_radius: float = math.inf  # radians
    error_floor: float | None = None
    motions: bool = False

    @property
    def table_options(self) -> dict[str, Any]:
        return {name: self.refinement.get(name) for name in ("origin", "columns")}
