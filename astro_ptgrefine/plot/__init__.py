"""Plots of a refinement or a catalog. Each function draws on an ``ax`` and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise ImportError("Plots need matplotlib: pip install 'astro_ptgrefine[plot]'") from None

from .correlations import plot_correlations
from .detector import plot_detector_residuals
from .footprints import plot_footprints
from .histograms import plot_residuals, plot_separations
from .motions import plot_motions, plot_track

__all__ = [
    "plot_correlations",
    "plot_detector_residuals",
    "plot_footprints",
    "plot_motions",
    "plot_residuals",
    "plot_separations",
    "plot_track",
]
