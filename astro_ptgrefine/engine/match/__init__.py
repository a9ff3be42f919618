"""Grouping the sources of aligned frames into stars."""
