"""Samples at a digitiser's limit are left out, and no others."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from instruments.direct_sums import SQUARE, blob, error, ring

import qpat_fem as qp
from qpat_fem.instruments.acoustics.faults import cleaned

ALWAYS = np.array([[0, np.inf]])


def counts(centre=(0.5, 0.2), peak=3000):
    signals = qp.record(SQUARE, blob(centre, 0.3, 0.1), ring(16, 6.0, waves="cylindrical"))
    return replace(signals, values=np.round(peak * signals.values / signals.values.max()))


@pytest.mark.parametrize("limits", [(-np.inf, 2047), (-900, np.inf), (-900, 2047)], ids=str)
def test_exactly_the_clipped_samples_are_left_out(limits):
    whole = counts()
    beyond = (whole.values <= limits[0]) | (whole.values >= limits[1])
    with pytest.warns(qp.AccuracyWarning, match=rf"^{beyond.sum()} sample\(s\) are clipped"):
        found = cleaned(replace(whole, values=whole.values.clip(*limits)), ALWAYS).values
    np.testing.assert_array_equal(found, np.where(beyond, np.nan, whole.values))


@pytest.mark.parametrize("peak", [10, 30, 100, 3000])
@pytest.mark.parametrize("centre", [(0, 0), (0.5, 0.2)], ids=str)
def test_rounded_or_symmetric_series_are_not_taken_for_clipped(centre, peak):
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(cleaned(counts(centre, peak), ALWAYS).values).all()


def test_the_image_of_clipped_series_keeps_its_peak():
    whole, like = counts(), qp.Image(np.zeros((16, 16)), 0.2, [-1.1, -1.4])

    def image(values):
        signals = replace(whole, values=values)
        return qp.initial_pressure(signals, like, length_unit="mm", iterations=40)[0].values

    clipped = whole.values.clip(max=2047)
    with pytest.warns(qp.AccuracyWarning, match="clipped"):
        found = image(clipped)
    # With a little noise after the limit, the clipping cannot be seen.
    unseen = image(clipped + 1e-3 * np.random.default_rng(0).normal(size=clipped.shape))
    errors = [error(x, image(whole.values)) for x in (found, unseen)]
    print("clipped at 68% of the peak: {:.1%} if left out, {:.1%} if not".format(*errors))
    assert errors[0] < 0.4 * errors[1]
