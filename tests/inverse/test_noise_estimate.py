"""The noise is estimated from the data where it is not stated."""

import numpy as np
import pytest
from cases import rough_domain
from inverse.squares import covered, fit, images, medium, vessels
from scipy import ndimage

from qpat_fem.inverse.bases.cells import CellBasis
from qpat_fem.inverse.data.noise import pixel_noise, site_noise

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")


def scene(shape):
    """A texture and round organs under a light that falls by 100."""
    places = np.indices(shape) / np.reshape(shape, (-1, *[1] * len(shape)))
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 4)
    organs = np.prod(np.sin(9 * places), axis=0) > 0.4
    return np.exp(0.2 * texture / texture.std() + organs - 4.6 * places[0])


@pytest.mark.parametrize("shape", [(120, 100), (12, 70, 70)])
@pytest.mark.parametrize(("relative", "floor"), [(0.03, 0), (0.1, 0), (0.02, 0.003)])
def test_both_parts_of_an_images_noise_are_found(shape, relative, floor):
    exact = scene(shape)
    values = np.random.default_rng(0).normal(exact, np.hypot(relative * exact, floor))
    values[..., :5, :] = np.nan
    assert pixel_noise(values) == pytest.approx((relative, floor), rel=0.2)
    assert pixel_noise(exact)[0] < 0.002


@pytest.mark.parametrize(("dim", "cells"), [(2, 30), (3, 8)])
def test_a_fields_noise_is_found_on_an_irregular_mesh(dim, cells):
    basis = CellBasis(rough_domain(dim, cells), None)
    x, y = basis.centres.T[:2]
    exact = np.exp(-4 * x + np.sin(3 * y)) * (1 + (np.hypot(x - 0.5, y - 0.5) < 0.15))
    noisy = exact * np.random.default_rng(0).normal(1, 0.05, len(x))
    assert site_noise(basis, noisy) == pytest.approx(0.05, rel=0.25)
    assert site_noise(basis, exact) < 0.005


def test_a_fit_without_a_stated_noise_has_honest_intervals():
    data = images(medium(absorption=vessels()), noise=0.05)
    result = fit(data, noise=None, uncertainty=True)
    assert result.settings["noise"] == pytest.approx(0.05, rel=0.2)
    assert covered(result, vessels()).mean() > 0.9
    assert fit(data, noise=0).settings["noise"] == 0
    assert fit(data, noise=None, noise_floor=1e-6).settings["noise"] == 0
