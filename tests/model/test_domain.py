import numpy as np
import pytest

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays
from qpat_fem.model.fields import cell_values
from qpat_fem.model.tissue import sample


def halves(dim):
    """A box of 2 x 1 (x 1) whose halves are "fat" and "gland", with the patch "left"."""
    box = box_arrays([2, 1, 1][:dim], [2] * dim)
    corners = box.points[box.cells]
    faces = np.concatenate([np.delete(box.cells, i, axis=1) for i in range(dim + 1)])
    left = faces[(box.points[faces, 0] == 0).all(axis=1)]
    labels = 1 + (corners[..., 0].mean(axis=1) > 1)
    names = {"fat": 1, "gland": 2}, {"left": 5}
    arrays = MeshArrays(box.points, box.cells, labels, left, np.full(len(left), 5), *names)
    return qp.Domain.from_arrays(arrays, length_unit="cm")


@pytest.mark.parametrize("dim", [2, 3])
def test_refining_keeps_regions_and_patches(dim):
    coarse = halves(dim)
    fine = coarse.refined()
    assert fine.cell_count == 2**dim * coarse.cell_count
    assert (fine.region_cells("Gland") == (fine.cells.centres[:, 0] > 1)).all()
    assert (fine.boundary_faces("left") == fine.boundary_faces("xmin")).all()
    assert fine.cells.surface.areas.sum() == pytest.approx(6 if dim == 2 else 10)


def test_a_function_of_x_is_averaged_not_sampled():
    domain = halves(2)
    integral = cell_values(domain, lambda x: x[0] ** 3 * x[1], "f") @ domain.cells.volumes
    assert integral == pytest.approx(2)


def test_reduced_scattering_is_divided_by_one_minus_anisotropy():
    domain = halves(2)
    medium = qp.Medium(reduced_scattering=10, anisotropy={"fat": 0.9, "gland": 0.5})
    scattering = sample(medium, domain, None).optics().scattering[0]
    assert scattering == pytest.approx(np.where(domain.region_cells("fat"), 100, 20))


@pytest.mark.parametrize(
    ("absorption", "message"),
    [
        ({"fat": 1}, "Give a value for: gland"),
        ({"fat": 1, "glnd": 1}, "Did you mean 'gland'"),
        (-1, "must not be negative"),
        (np.ones(3), "one value per cell"),
        (qp.Image(np.ones((2, 2)), 0.5), "must cover the mesh"),
    ],
)
def test_a_coefficient_without_meaning_is_refused(absorption, message):
    with pytest.raises(qp.InputError, match=message):
        sample(qp.Medium(absorption=absorption, scattering=1), halves(2), None)
