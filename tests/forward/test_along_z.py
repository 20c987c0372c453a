"""The light's fall along z, from diffusion on the section and from transport on tetrahedra."""

import numpy as np
import pytest

import qpat_fem as qp
from qpat_fem.forward.along_z import along_z
from qpat_fem.forward.discretisation import Discretisation

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")
MEDIUM = qp.Medium(absorption=lambda x: 0.05 + 0.01 * x[0], scattering=4.0, anisotropy=0.3)
PLACES = np.array([[0, 0], [-1, 0.5], [1, -1], [2, 0.5]])


def ratios(link, on_cells):
    found = along_z(link, link.inputs[0].vector(np.array(on_cells.optics()[:2])))
    return found.heights, found.at(np.moveaxis(found.ratios[0, 0], -1, 0), PLACES)


@pytest.mark.parametrize("rise", [0.0, 1.0])
def test_the_section_and_the_tetrahedra_agree(rise):
    """A beam in the plane leaves the tetrahedra half of the body. One above it does not.

    The section gives only the part that is even in z, since elements at z = 0 hear no other.
    """
    body = qp.disk(6, length_unit="mm", length=14, cell_size=0.8)
    beam = qp.BeamSource([-8, 0, rise], [1, 0, 0], aperture=qp.Aperture(diameter=3), divergence=10)
    experiment = qp.Experiment(body, [beam], ordinates=24)
    section = Discretisation(experiment, MEDIUM, 1.0).at(None)
    general = experiment.discretise(MEDIUM, may_fold=True)
    assert section[0].mesh.flat
    assert (general[0].mesh.flat, general[0].mesh.folded) == (False, rise == 0)
    (heights, diffused), (_, transported) = ratios(*section), ratios(*general)
    assert heights[transported.argmax(axis=0)] == pytest.approx(rise, abs=0.45)
    transported = (transported + transported[::-1]) / 2
    worst = np.abs(diffused - transported).max(axis=0) / transported.max(axis=0)
    print(f"beam at z = {rise}: the ratios differ by {worst.round(3)} of their peaks")
    assert worst.max() < 0.08
    assert diffused[len(heights) // 2] == pytest.approx(1)
