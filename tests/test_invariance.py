"""What must not change a result. The cases are drawn at random, from fixed seeds."""

from dataclasses import replace

import numpy as np
import pytest
from cases import rough_box
from scipy.stats import special_ortho_group

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")
cases = pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (3, 2)])


class Case:
    """A unit square or cube in mm, which the keywords of `solve` describe in other ways."""

    def __init__(self, dim, seed):
        self.dim, self.random = dim, np.random.default_rng(seed)
        self.mesh, self.pixels = rough_box(dim, 6 if dim == 2 else 2, seed=seed), [4] * dim
        self.truth = self.random.uniform(0.3, 0.9, self.pixels)
        self.direction = np.append(1, self.random.uniform(-0.2, 0.2, dim - 1))
        self.noise = self.random.normal(1, 0.02, self.pixels)

    def solve(self, mesh=None, unit="mm", turn=None, shift=0.0, pad=0, **options):
        """The fluence and a reconstruction from its pressure, on the pixels, in mm."""
        dim, mesh, mm = self.dim, mesh or self.mesh, {"mm": 1, "cm": 0.1, "m": 1e-3}[unit]
        turn = np.eye(dim) if turn is None else turn

        def moved(points):
            return mm * (np.asarray(points) @ turn.T + shift)

        def image(values, margin=0):
            corner = moved(np.full(dim, -margin / 4))
            return qp.Image(values, mm / 4, corner, orientation=turn)

        domain = qp.Domain.from_arrays(replace(mesh, points=moved(mesh.points)), length_unit=unit)
        opening = qp.Aperture(diameter=0.5 * mm)
        beam = qp.BeamSource(moved([-0.5, 0.5, 0.5][:dim]), turn @ self.direction, aperture=opening)
        experiment = qp.Experiment(domain, [[beam, qp.DiffuseSource("all")]], ordinates=14 * dim)
        truth = qp.Medium(absorption=image(self.truth / mm), scattering=4 / mm, anisotropy=0.4)
        light, like = experiment.simulate(truth), image(self.truth)
        fluence, pressure = (
            qp.to_image(domain, x[0][0], like).values for x in (light.fluence, light.pressure)
        )
        clutter = self.random.normal(0, pressure.max(), np.add(self.pixels, 2 * pad))
        clutter[(slice(pad, pad + 4),) * dim] = pressure * self.noise
        if options.get("mask") == "image":
            options["mask"] = image(np.ones(self.pixels))
        start = replace(truth, absorption=0.5 / mm)
        options |= {"unknowns": ["absorption"], "noise": 0.02, "tolerance": 1e-7}
        found = qp.reconstruct(experiment, [image(clutter, pad)], start, **options)
        absorption = qp.to_image(domain, found.fields["absorption"], like).values
        return np.array([fluence * mm ** (dim - 1), absorption * mm])


@cases
@pytest.mark.parametrize("basis", ["cells", "pixels"])
def test_numbering_unit_shift_padding_and_a_mask_of_ones(dim, seed, basis):
    case = Case(dim, seed)
    mesh, random = case.mesh, case.random
    order = random.permutation(len(mesh.points))
    cells = random.permuted(random.permutation(np.argsort(order)[mesh.cells]), axis=1)
    plain = case.solve(basis=basis)
    for changes in (
        {"mesh": MeshArrays(mesh.points[order], cells)},
        {"unit": "m", "shift": random.uniform(-50, 50, dim)},
        {"pad": 2, "mask": 1.0},
        {"unit": "cm", "mask": "image"},
    ):
        assert case.solve(basis=basis, **changes) == pytest.approx(plain, rel=2e-3), list(changes)


@cases
def test_a_rotation_changes_no_more_than_the_ordinates_error(dim, seed):
    case = Case(dim, seed)
    turn = special_ortho_group.rvs(dim, random_state=seed)
    plain, turned = (case.solve(turn=x, basis="pixels") for x in (None, turn))
    assert np.sqrt(np.mean((turned / plain - 1) ** 2)) < (0.004 if dim == 2 else 0.02)


@cases
def test_half_of_a_symmetric_body_behind_a_mirror(dim, seed):
    random, whole = np.random.default_rng(seed), box_arrays([2] * dim, [4] * dim)
    values = random.uniform(0.1, 0.4, [2, *[4] * (dim - 1)])
    medium = qp.Medium(
        absorption=qp.Image(np.concatenate([values, values[::-1]]), 0.5), scattering=3
    )
    half = box_arrays([1, 2, 2][:dim], values.shape)
    sources = [qp.DiffuseSource("all", intensity=1), qp.CollimatedSource("all", intensity=1)]

    def fluences(mesh, mirrors):
        domain = qp.Domain.from_arrays(mesh, length_unit="mm")
        light = qp.Experiment(domain, sources, mirrors=mirrors).simulate(medium)
        return np.array(
            [qp.to_image(domain, x, qp.Image(values, 0.5)).values for [x] in light.fluence]
        )

    assert fluences(half, "xmax") == pytest.approx(fluences(whole, ()), rel=3e-3)
