"""The choice of groups of ranks."""

import pytest

from qpat_fem.forward.resources import Job


@pytest.mark.parametrize(
    ("cells", "sources", "wavelengths", "ranks", "expected"),
    [
        (10_000, 1, 8, 2, 2),
        (10_000, 1, 1, 2, 1),
        (10_000, 1, 3, 2, 1),
        (10_000, 1, 4, 7, 1),
        (10_000, 4, 1, 2, 1),  # One batch, which would be half empty in each group.
        (500_000, 4, 1, 2, 2),  # Too large for batches.
        (500_000, 1, 16, 64, 16),
    ],
)
def test_groups_share_the_batches_evenly(cells, sources, wavelengths, ranks, expected):
    job = Job(
        cells=cells, dim=3, sources=sources, wavelengths=wavelengths, inverse=False, ranks=ranks
    )
    assert job.fastest_groups(1e15) == expected


def test_groups_fit_in_memory():
    job = Job(cells=5_000_000, dim=3, sources=1, wavelengths=16, inverse=True, ranks=64)
    assert job.fastest_groups(1.5 * job.memory(4)) == 4
    assert job.fastest_groups(0) == 1
