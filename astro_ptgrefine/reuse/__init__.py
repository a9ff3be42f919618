"""Building on earlier work: saved solutions, other files of an exposure, and old mosaics."""
