from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astro_ptgrefine.core.sphere import east_north
from astro_ptgrefine.core.survey import TERMS
from astro_ptgrefine.engine.solve.blocks import Points
from astro_ptgrefine.engine.solve.model import initial_model
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.problems import survey_of
from tests.engine.solve.dense import slopes


def scene(fit, size=0.0, dec=40, distortion=None):
    """A wide camera of four chips, with terms of about this size."""
    centre = SkyCoord(10, dec, unit="deg")
    mosaic = simulate_mosaic(2, 1, chips=2, stars=5, centre=centre, pixel_scale=30 * u.arcsec)
    survey = survey_of(mosaic, groups=mosaic.groups, fit=fit, distortion=distortion)
    model = initial_model(survey)
    terms = np.random.default_rng(0).uniform(-size, size, model.pointing.values.shape)
    return replace(model, pointing=model.pointing.with_values(terms)), survey.detections


def by_differences(model, seen):
    """Where the detections lie, their east and north, and (n, 2, unknowns) derivatives."""
    position = model.place(Points(seen.frame, seen.pixel, seen.vector))
    east, north = east_north(position)
    slope = np.stack([east, north], axis=1) @ slopes(model, seen.frame, seen.pixel, seen.vector)
    return position, east, north, slope


def spread_out(design, owner):
    """(n, 2, k) derivatives by each row's own unknowns, as those by the unknowns of all owners."""
    whole = np.zeros((len(owner), 2, owner.max() + 1, design.shape[2]))
    whole[np.arange(len(owner)), :, owner] = design
    return whole.reshape(len(owner), 2, -1)


@pytest.mark.parametrize("size", [0, 1e-4])
@pytest.mark.parametrize("dec", [40, -90])
@pytest.mark.parametrize("fit", TERMS)
def test_design_against_finite_differences(fit, dec, size):
    """It is exact at the input WCS, and elsewhere good to the size of the terms."""
    model, seen = scene(fit, size, dec)
    *place, expected = by_differences(model, seen)
    group = model.pointing.owner[seen.frame]
    found = spread_out(model.pointing.slopes(group, *place), group)
    error = np.abs(found - expected).max(axis=(0, 1)) / np.abs(expected).max(axis=(0, 1))
    assert error.max() < 1e-7 + 4 * size


@pytest.mark.parametrize("degree", [2, 4])
def test_distortion_design_against_finite_differences(degree):
    model, seen = scene("rigid", 0.05, distortion=degree)
    _, east, north, expected = by_differences(model, seen)
    design = model.distortion.design(
        model, Points(seen.frame, seen.pixel, seen.vector), east, north
    )
    found = spread_out(design, model.distortion.owner[seen.frame])
    np.testing.assert_allclose(
        found, expected[:, :, model.pointing.values.size :], atol=1e-7 * found.max()
    )


def test_the_terms_are_east_north_and_a_twist_east_of_north():
    model, _ = scene("rigid")
    centre = SkyCoord(*model.pointing.input_axes[0, 2], representation_type="cartesian")
    centre = SkyCoord(centre.spherical.lon, centre.spherical.lat)
    above = centre.directional_offset_by(0, 0.01 * u.rad)

    def moved(point, *terms):
        vector = point.cartesian.xyz.value[None]
        return model.pointing.with_values(np.tile(terms, 2)).place(np.array([0]), vector)[0]

    shifted = centre.directional_offset_by(np.arctan2(3, 4) * u.rad, 0.05 * u.rad)
    np.testing.assert_allclose(moved(centre, 0.03, 0.04, 0.2), shifted.cartesian.xyz, atol=1e-14)
    turned = centre.directional_offset_by(0.2 * u.rad, 0.01 * u.rad)
    np.testing.assert_allclose(moved(above, 0, 0, 0.2), turned.cartesian.xyz, atol=1e-14)


@pytest.mark.parametrize("size", [0, 1e-8, 0.5])
def test_with_rotation_recovers_the_terms(size):
    model, _ = scene("affine", size)
    blank = model.pointing.with_values(model.pointing.values * [0, 0, 0, 1, 1, 1])
    np.testing.assert_allclose(
        blank.with_rotation(model.pointing.rotation).values, model.pointing.values, atol=1e-14
    )


@pytest.mark.parametrize("fit", TERMS)
def test_variance_at_against_propagating_the_covariance(fit):
    """The quadratic form leaves out the curvature of the sky."""
    model, seen = scene(fit)
    position, _, _, slope = by_differences(model, seen)
    n, group = TERMS[fit], model.pointing.owner[seen.frame]
    root = np.random.default_rng(0).normal(size=(2, n, n)) * np.array([1, 1, *[30] * 4])[:n, None]
    covariance = root @ root.transpose(0, 2, 1)
    own = slope.reshape(-1, 2, 2, n)[np.arange(group.size), :, group]
    expected = np.einsum("nik,nkl,nil->n", own, covariance[group], own) / 2
    field2 = (np.sqrt(2) * 256 * 30 * u.arcsec).to_value(u.rad) ** 2
    np.testing.assert_allclose(
        model.pointing.variance_at(covariance, group, position), expected, 3 * field2
    )
