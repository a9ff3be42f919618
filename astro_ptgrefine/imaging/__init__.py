"""What images need besides the steps for tables: extraction, and defaults from their headers."""

from .again import best_run
from .guesses import with_guesses
from .remarks import about_masks, with_images
from .sources import gather_sources, observe, with_header_defaults

__all__ = [
    "about_masks",
    "best_run",
    "gather_sources",
    "observe",
    "with_guesses",
    "with_header_defaults",
    "with_images",
]
