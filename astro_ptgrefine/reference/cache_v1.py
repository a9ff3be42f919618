"""Tiles of format version 1, which are read where they lie and never written.

They lack Gaia's parallaxes. And a tile that ESA cut off without saying so is marked as complete.
"""

import numpy as np
from numpy.lib.recfunctions import assign_fields_by_name

from .catalogs import ESA_ROWS, Catalog, Selection
from .download import Tile

# The name of a folder is a hash of this text, with the selection.
_CATALOGS = {
    "Gaia DR3": (
        "Catalog(name='Gaia DR3', band='G', services=(Service(name='ESA', "
        "setting='esa_url', table='gaiadr3.gaia_source', columns=('source_id', 'ra', 'dec',"
        " 'phot_g_mean_mag', 'ra_error', 'dec_error', 'ra_dec_corr', 'pmra', 'pmdec', "
        "'pmra_error', 'pmdec_error'), cuts='(ruwe < 1.4 OR ruwe IS NULL)'), "
        "Service(name='VizieR', setting='vizier_url', table='\"I/355/gaiadr3\"', "
        "columns=('Source', 'RA_ICRS', 'DE_ICRS', 'Gmag', 'e_RA_ICRS', 'e_DE_ICRS', "
        "'RADEcor', 'pmRA', 'pmDE', 'e_pmRA', 'e_pmDE'), cuts='(RUWE < 1.4 OR RUWE IS "
        "NULL)')))"
    ),
    "2MASS": (
        "Catalog(name='2MASS', band='J', services=(Service(name='IRSA', setting='irsa_url',"
        " table='fp_psc', columns=('designation', 'ra', 'dec', 'j_m', 'err_maj', 'err_min',"
        " 'err_ang', 'jdate'), cuts=\"cc_flg = '000' AND gal_contam = 0 AND mp_flg = 0\"), "
        "Service(name='VizieR', setting='vizier_url', table='\"II/246/out\"', "
        "columns=('\"2MASS\"', 'RAJ2000', 'DEJ2000', 'Jmag', 'errMaj', 'errMin', 'errPA', "
        "'JD'), cuts=\"Cflg = '000' AND Xflg = 0 AND Aflg = 0\")))"
    ),
}


def folder_key(catalog: Catalog, selection: Selection) -> str | None:
    """None for a catalog that version 1 did not have."""
    return f"({_CATALOGS[catalog.name]}, {selection!r})" if catalog.name in _CATALOGS else None


def was_cut_off(tile: Tile) -> bool:
    """Whether it is marked as complete, and has just as many Gaia stars as ESA would send."""
    return tile.complete_to == np.inf and len(tile.stars) == ESA_ROWS and _is_gaia(tile)


def upgraded(tile: Tile) -> Tile:
    """With the columns of a new tile, and no claim to stars that it may lack."""
    fields = [(name, tile.stars.dtype[name]) for name in tile.stars.dtype.names or ()]
    fields[-2:-2] = [(name, np.dtype(float)) for name in ("parallax", "parallax_err")] * _is_gaia(
        tile
    )
    stars = np.zeros(len(tile.stars), fields)
    if _is_gaia(tile):
        stars["parallax"] = stars["parallax_err"] = np.nan
    assign_fields_by_name(stars, tile.stars, zero_unassigned=False)
    faintest = np.nanmax(stars["mag"], initial=-np.inf)
    return tile._replace(
        stars=stars, complete_to=faintest if was_cut_off(tile) else tile.complete_to
    )


def _is_gaia(tile: Tile) -> bool:
    return "pmra" in (tile.stars.dtype.names or ())
