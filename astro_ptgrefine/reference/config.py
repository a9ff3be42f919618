"""The settings of the catalog services, as astropy configuration items."""

from functools import partial

from astropy.config import ConfigItem, ConfigNamespace

# They sit at the top of astro_ptgrefine.cfg, in astropy's configuration folder.
_item = partial(ConfigItem, module="astro_ptgrefine")


class Conf(ConfigNamespace):
    """Settings for `~astro_ptgrefine.fetch_reference`. An empty address turns a service off."""

    esa_url = _item("https://gea.esac.esa.int/tap-server/tap", "TAP service asked first for Gaia.")
    irsa_url = _item("https://irsa.ipac.caltech.edu/TAP", "TAP service asked first for 2MASS.")
    vizier_url = _item(
        "https://tapvizier.cds.unistra.fr/TAPVizieR/tap",
        "TAP service for its own tables, and asked if another fails.",
    )
    timeout = _item(90.0, "Seconds allowed for one query, from connecting to its last byte.")
    retries = _item(2, "Further attempts at a service before the next one is asked.")
    retry_wait = _item(2.0, "Seconds before the first retry. The wait doubles each time.")
    row_limit = _item(50_000, "Rows in one query. A fuller tile is split by magnitude.")
    tile_row_limit = _item(500_000, "Rows in one tile. Fainter stars are left out, with a warning.")
    tile_limit = _item(1_000, "Tiles in one call. A larger area is refused.")
    cache_dir = _item("", "Folder for fetched tiles. By default it is in astropy's cache folder.")


conf = Conf()
