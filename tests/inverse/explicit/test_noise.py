"""What the stated noise, its floor and a mask do to an explicit reconstruction."""

import numpy as np
import pytest
from inverse.explicit import clear_media as media
from non_scattering import LEFT, RIGHT, noisy

import qpat_fem as qp

PIXELS = 24
BOTH = ["absorption", "gruneisen"]


def square():
    return qp.Domain.box([2, 2], [PIXELS] * 2, length_unit="cm")


def images(absorption, gruneisen=lambda x: 1):
    """The pressures from LEFT and RIGHT in an evenly absorbing square."""
    return [
        qp.to_image(
            square(),
            lambda x, side=side: gruneisen(x) * absorption * np.exp(-absorption * abs(x[0] - side)),
            [PIXELS] * 2,
        )
        for side in (0, 2)
    ]


def recover(data, unknowns, start=0.0, **options):
    experiment = qp.Experiment(square(), [LEFT, RIGHT][: len(data)])
    medium = qp.Medium(absorption=start, scattering=0, gruneisen=1)
    result = qp.reconstruct(
        experiment, data, medium, unknowns=unknowns, method="explicit", **options
    )
    return qp.to_image(result.domain, result.fields[unknowns[0]], [PIXELS] * 2).values, result


def bump(x):
    return 0.2 + 0.7 * np.exp(-((x[0] - 1) ** 2 + (x[1] - 1) ** 2) / 0.2)


@pytest.mark.parametrize(("actual", "smooth", "limit"), [(0.01, False, 0.025), (0.02, True, 0.08)])
def test_overstating_the_noise_does_not_ruin_opposed_beams(actual, smooth, limit):
    random = np.random.default_rng(0)
    data = [noisy(x, actual, smooth, random) for x in images(1, bump)]
    for stated in (actual, 0.05, 0.3):
        assert np.sqrt(np.mean((recover(data, BOTH, noise=stated)[0] - 1) ** 2)) < limit


@pytest.mark.parametrize(
    ("count", "unknowns", "truth"), [(1, BOTH[:1], 3), (1, BOTH[1:], 1), (2, BOTH, 3)]
)
def test_what_lies_under_the_floor_is_marked(count, unknowns, truth):
    """The pressure falls from 3 to 0.007, and to four times the floor at a depth of 1.44."""
    random, floor = np.random.default_rng(0), 0.01
    data = [x.with_values(random.normal(x.values, floor)) for x in images(3)[:count]]
    found, result = recover(data, unknowns, start=3.0, noise_floor=floor)
    assert result.undetermined["lost in noise"] > 0
    assert np.isnan(found[19:]).all()
    assert np.isfinite(found[9:15]).all()
    assert np.sqrt(np.nanmean((found / truth - 1) ** 2)) < 0.16


def test_a_bright_place_that_absorbs_nothing_is_not_under_the_floor():
    def pressure(x):
        return 0.5 * np.exp(-0.5 * x[0]) * (x[0] < 1)

    found, result = recover([pressure], BOTH[:1], noise_floor=0.005)
    assert not result.undetermined
    assert found[12:] == pytest.approx(0)


def test_a_dim_source_counts_for_less_above_a_floor():
    random, floor = np.random.default_rng(0), 0.01
    sources = [LEFT, qp.CollimatedSource("xmin", intensity=20)]
    [image, _] = images(0.3)
    data = [image.with_values(random.normal(n * image.values, floor)) for n in (1, 20)]
    start = qp.Medium(scattering=0, gruneisen=1)
    options = {"unknowns": BOTH[:1], "method": "explicit", "noise_floor": floor}
    result = qp.reconstruct(qp.Experiment(square(), sources), data, start, **options)
    assert media.error(result, "absorption", 0.3) < 0.005


@pytest.mark.parametrize("on_pixels", [False, True])
def test_a_mask_only_leaves_out_what_it_covers(on_pixels):
    def pressure(x):
        return 0.7 * (1 + x[1]) * np.exp(-0.7 * (1 + x[1]) * x[0])

    data = [qp.to_image(square(), pressure, [PIXELS] * 2) if on_pixels else pressure]
    expected = recover(data, BOTH[:1])[0]
    assert recover(data, BOTH[:1], mask=1.0)[0] == pytest.approx(expected, rel=1e-12)
    centres = np.empty((square().cell_count, 2))
    centres[square().cells.ids] = square().cells.centres
    near = qp.Image(np.outer(np.arange(PIXELS) < 18, np.ones(PIXELS)), 2 / PIXELS)
    for mask in (near, (centres[:, 0] < 1.5) * 1.0):
        found = recover(data, BOTH[:1], mask=mask)[0]
        assert np.isnan(found[18:]).all()
        assert found[:17] == pytest.approx(expected[:17], rel=1e-3)
