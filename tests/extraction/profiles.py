"""Stars of odd shapes, drawn without the package. A profile is a function of the offsets dx, dy."""

import numpy as np
from scipy.special import erf

from tests.extraction.scenes import Scene


def spot(fwhm):
    return lambda dx, dy: np.exp(-4 * np.log(2) * (dx**2 + dy**2) / fwhm**2)


def winged(fwhm):
    return lambda dx, dy: (1 + (dx**2 + dy**2) / (0.96 * fwhm**2)) ** -3


def turned(profile, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return lambda dx, dy: profile(dx * cos + dy * sin, dy * cos - dx * sin)


def trail(length, angle=0.6, fwhm=2.5):
    def along_x(dx, dy):
        ends = erf((dx + length / 2) * 1.665 / fwhm) - erf((dx - length / 2) * 1.665 / fwhm)
        return spot(fwhm)(0, dy) * ends

    return turned(along_x, angle)


def ring(radius, lobes=0, depth=0.0):
    def profile(dx, dy):
        ripple = 1 + depth * np.cos(lobes * np.arctan2(dy, dx))
        return spot(3.5)(np.hypot(dx, dy) - radius, 0) * ripple

    return profile


def coma(strength):
    rings = [(2 * strength * t, 2.2 + 1.5 * strength * t) for t in np.linspace(0, 2, 8)]
    return lambda dx, dy: sum(spot(fwhm)(dx - x, dy) / fwhm**2 for x, fwhm in rings)


def doubled(x, y, ratio):
    return lambda dx, dy: spot(2.5)(dx, dy) + ratio * spot(2.5)(dx - x, dy - y)


def spiked(dx, dy):
    """Four beaded spikes that fall as 1 / r**2."""
    spikes = sum(spot(2)(0, b) * (1.3 + np.cos(a)) / (9 + a**2) for a, b in [(dx, dy), (dy, dx)])
    return winged(2.5)(dx, dy) + 0.02 * spikes


def paint(size, xy, flux, profile, reach, fine=1):
    """``profile`` may also be a list, with one for each star."""
    image, side = np.zeros((size + 4 * reach,) * 2), 2 * reach + 1
    offsets = (np.arange(side * fine) + 0.5) / fine - side / 2
    profiles = profile if isinstance(profile, list) else [profile] * len(xy)
    for (x, y), total, one in zip(xy, flux, profiles, strict=True):
        i, j = round(y), round(x)
        if -reach < min(i, j) and max(i, j) < size + reach - 1:
            star = one(offsets + j - x, offsets[:, None] + i - y)
            star = star.reshape(side, fine, side, fine).sum(axis=(1, 3))
            image[i + reach :, j + reach :][:side, :side] += total * star / star.sum()
    return image[2 * reach : -2 * reach, 2 * reach : -2 * reach]


def field_of(profile, reach, faintest, *, across=5, seed=0, span=100, varies=False):
    """On a jittered grid. If the profile ``varies``, it is made from a place between -1 and 1."""
    rng, pitch = np.random.default_rng(seed), 2 * reach + 8
    xy = (np.indices((across, across)).reshape(2, -1).T + 0.5) * pitch
    xy += rng.uniform(-4, 4, xy.shape)
    flux = faintest * span ** rng.uniform(0, 1, len(xy))
    if varies:
        profile = [profile(*place) for place in 2 * xy / (across * pitch) - 1]
    light = 200 + paint(across * pitch, xy, flux, profile, reach)
    return Scene(rng.poisson(light).astype(float), light, xy, flux)


def clouds(size, rng):
    """A nebula of mean 1, with structure on all scales down to a few pixels."""
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    spectrum = (k + 0.005) ** -1.5 * np.exp(-((k / 0.17) ** 2))
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=k.shape)) * spectrum).real
    return np.exp(0.8 * field / field.std() - 0.32)
