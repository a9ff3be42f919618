"""MatchRules, against a plain loop over pairs of frames."""

from itertools import combinations

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from scipy.spatial.distance import pdist

from astro_ptgrefine import MatchRules, match_sources
from astro_ptgrefine.core.arrays import Detections, Reference
from astro_ptgrefine.core.sphere import to_vectors
from astro_ptgrefine.inputs.rules import match_pairs
from astro_ptgrefine.simulate import simulate_mosaic
from tests.spitzer.scenes import header_at


def plain_pairs(rules, catalogs, wcs, reference):
    tables = {}
    for frame, (table, w) in enumerate(zip(catalogs, wcs, strict=True)):
        flux, xy = np.array(table["flux"]), np.column_stack([table["x"], table["y"]])
        rows = [r for r in np.argsort(-flux) if flux[r] > rules.flux_threshold][: rules.brightest]
        tables[frame] = rows, w.pixel_to_world(*xy[rows].T), flux[rows], xy[rows]
    stars = SkyCoord(reference["ra"], reference["dec"], unit="deg")
    tables[-1] = range(len(stars)), stars, rules.reference_flux_scale * reference["flux"], None
    found = set()
    for a, b in combinations(tables, 2):
        (rows_a, sky_a, flux_a, xy_a), (rows_b, sky_b, flux_b, xy_b) = tables[a], tables[b]
        near = sky_a[:, None].separation(sky_b) < rules.radius
        limit = rules.reference_flux_difference if b < 0 else rules.flux_difference
        pairs = [
            (i, j)
            for i, j in np.argwhere(near)
            if near[i].sum() == near[:, j].sum() == 1
            and abs(flux_a[i] - flux_b[j]) / (flux_a[i] + flux_b[j]) <= limit
        ]
        if len(pairs) < rules.min_matches:
            continue
        sides = [xy_a[[i for i, _ in pairs]], *([xy_b[[j for _, j in pairs]]] if b >= 0 else [])]
        if rules.min_matches == 1 or all(pdist(s).max() >= rules.min_separation for s in sides):
            found |= {(a, rows_a[i], b, rows_b[j]) for i, j in pairs}
    return found


def as_set(matches):
    assert (matches["star"][::2] == matches["star"][1::2]).all()
    return set(map(tuple, np.column_stack([matches["frame"], matches["row"]]).reshape(-1, 4)))


@pytest.mark.parametrize(
    "rules",
    [
        MatchRules(),
        MatchRules(radius=20 * u.arcsec, flux_difference=1, min_matches=1),
        MatchRules(brightest=12, min_matches=3, flux_difference=0.3),
        MatchRules(min_separation=130, brightest=None, flux_threshold=200.0),
        MatchRules(reference_flux_scale=1.3, reference_flux_difference=0.1),
    ],
)
def test_against_a_plain_loop(rules):
    mosaic, rng = simulate_mosaic(3, 2, cosmic_rays=10), np.random.default_rng(1)
    reference = Table({"ra": mosaic.reference["ra"], "dec": mosaic.reference["dec"]})
    for table in [*mosaic.catalogs, reference]:
        table["flux"] = rng.normal(220, 20, len(table))
    expected = plain_pairs(rules, mosaic.catalogs, mosaic.wcs, reference)
    assert len(expected) > 10
    assert as_set(match_sources(mosaic.catalogs, mosaic.wcs, reference, rules=rules)) == expected
    alone = match_sources(mosaic.catalogs, mosaic.wcs, reference, rules=rules, reference_only=True)
    assert as_set(alone) == {pair for pair in expected if pair[2] < 0}


@pytest.mark.parametrize(("step", "count"), [(3.4, 0), (3.6, 4)])
def test_five_pixels_between_matches(step, count):
    wcs = WCS(header_at(SkyCoord(1, 2, unit="deg"), 0))
    table = Table({"x": [50, 50 + step], "y": [50, 50 + step]})
    assert len(match_sources([table] * 2, [wcs] * 2, rules=MatchRules())) == count


def test_more_than_five_thousand_frames():
    """A strip of frames with two sources at each end, which the next frame shares."""
    n = 5200
    frame, row = np.divmod(np.arange(4 * n), 4)
    vector = to_vectors(0.05 * (frame + row // 2), 0.02 * (row % 2))
    pixel, ones = 100.0 * np.column_stack(np.divmod(row, 2)), np.ones(4 * n)
    seen = Detections(frame, row, pixel, vector, vector, ones, ones > 0)
    pairs = match_pairs(MatchRules(), seen, Reference.empty(), np.zeros(n), reference_only=False)
    assert as_set(pairs) == {(i, 2 + k, i + 1, k) for i in range(n - 1) for k in (0, 1)}


@pytest.mark.parametrize(
    "bad",
    [
        {"radius": 5},
        {"radius": -1 * u.deg},
        {"flux_difference": 5},
        {"brightest": 0},
        {"min_matches": 1.5},
        {"reference_flux_scale": 0},
    ],
)
def test_bad_rules(bad):
    with pytest.raises((ValueError, u.UnitsError), match=f"{next(iter(bad))} must be"):
        MatchRules(**bad)


def test_rules_replace_the_other_matching_options():
    mosaic = simulate_mosaic(2, 1)
    with pytest.raises(ValueError, match="brightest does not go with rules"):
        match_sources(mosaic.catalogs, mosaic.wcs, rules=MatchRules(), brightest=5)
