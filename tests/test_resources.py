"""The choice of groups of ranks."""

import pytest

from qpat_fem.forward.resources import choose_groups


@pytest.mark.parametrize(
    ("images", "ranks", "available", "expected"),
    [(8, 2, 99, 2), (1, 2, 99, 1), (3, 2, 99, 1), (16, 64, 99, 16), (16, 64, 6, 4), (4, 7, 99, 1)],
)
def test_groups_share_the_images_evenly_and_fit_in_memory(images, ranks, available, expected):
    assert choose_groups(images, ranks, lambda groups: groups, available) == expected
