"""Files, HDUs and arrays, as a list of science frames whose pixels are read on demand."""

from .frame import ImageFrame
from .listing import MAX_PIXELS, list_images
from .masks import with_masks
from .pixels import Pixels

__all__ = ["MAX_PIXELS", "ImageFrame", "Pixels", "list_images", "with_masks"]
