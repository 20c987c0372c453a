"""A slab's light from the body's section: against the tetrahedra, closed forms and itself."""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ranks
from links import check_link
from scipy import integrate

import qpat_fem as qp
from qpat_fem.forward.discretisation import Discretisation
from qpat_fem.forward.gauge import weights
from qpat_fem.inverse.bases.pixels import PixelBasis
from qpat_fem.inverse.chain import Jacobian
from qpat_fem.inverse.methods.defect_correction import NonlinearFit
from qpat_fem.inverse.model import Model
from qpat_fem.transport import fresnel
from qpat_fem.transport.rays import aperture
from qpat_fem.transport.slices import solver
from qpat_fem.transport.slices.directions import Directions
from qpat_fem.transport.slices.triangles import Triangles
from qpat_fem.transport.slices.wavenumbers import wavenumbers

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")

LIKE = qp.Image(np.ones((12, 12)), 0.5, -3, thickness=1.0)
#: It comes from above alone, so the light is not symmetric in the plane.
OBLIQUE = qp.BeamSource([-8, 0.5, 4], [1, 0, -0.6], aperture=qp.Aperture(diameter=3), divergence=15)
LEVEL = qp.BeamSource([1, 8, 0], [0, -1, 0], aperture=qp.Aperture(diameter=4), divergence=20)


def tissue(**changes):
    fields = {"absorption": lambda x: 0.05 + 0.01 * x[0], "scattering": 4.0, "anisotropy": 0.7}
    return qp.Medium(**fields | changes)


def rod(cell_size=1.2, length=14, **options):
    return qp.disk(6, length_unit="mm", length=length, cell_size=cell_size, **options)


def link_for(experiment, medium):
    link, on_cells = Discretisation(experiment, medium, 1.0).at(None)
    return link, link.inputs[0].vector(np.array(on_cells.optics()[:2]))


def slab_over_tetrahedra(experiment, medium, like=LIKE):
    """Pixel by pixel, less 1."""
    general = experiment.simulate(medium, grid=like).images["pressure"][0][0]
    model = qp.ForwardModel(experiment, [general], medium, unknowns=["gruneisen"], basis="pixels")
    assert model._chain.transport.mesh.flat
    return model(model.start) / model.data - 1


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        (OBLIQUE, {}),
        (LEVEL, {"refractive_index": 1.4}),
        (qp.CollimatedSource("all", [1, 0, 0.2]), {"anisotropy": 0.0, "scattering": 1.5}),
    ],
    ids=["oblique", "refracting", "isotropic"],
)
def test_the_section_gives_the_light_of_the_tetrahedra(source, changes):
    experiment = qp.Experiment(rod(0.6), [source], tolerance=1e-5)
    errors = slab_over_tetrahedra(experiment, tissue(absorption=0.05, **changes))
    print(f"mean {errors.mean():+.2%}, spread {errors.std():.2%}")
    assert abs(errors.mean()) < 0.012
    assert errors.std() < 0.012


def test_a_mirror_at_the_side_stands_for_the_other_half():
    def light(width, cells, **options):
        body = qp.extrude(qp.Domain.box([4, width], [8, cells], length_unit="mm"), 14)
        source = qp.CollimatedSource("xmin", [1, 0, 0.3], intensity=1.0)
        experiment = qp.Experiment(body, [source], **options)
        like = qp.Image(np.ones((4, 2)), 1.0, thickness=1.0)
        model = qp.ForwardModel(
            experiment, [like], tissue(absorption=0.05), unknowns=["gruneisen"], basis="pixels"
        )
        assert model._chain.transport.mesh.flat
        return model(model.start)

    assert light(2, 4, mirrors="ymax") == pytest.approx(light(4, 8), rel=1e-3)


@pytest.mark.parametrize("index", [1.0, 1.4])
def test_the_derivative_and_its_transpose_are_exact(index):
    experiment = qp.Experiment(rod(2), [OBLIQUE, LEVEL], wavelengths=[700, 800], ordinates=14)
    medium = tissue(refractive_index=index, scattering_spectrum=[1.05, 1.0])
    check_link(*link_for(experiment, medium))


@pytest.mark.parametrize(
    ("row", "within"), [(0, 0.15), (1, 1e-3)], ids=["absorption", "scattering"]
)
def test_diffusion_tells_how_a_factor_changes_the_light(row, within):
    link, coefficients = link_for(qp.Experiment(rod(), [OBLIQUE]), tissue())
    light = link.at(coefficients, 1e-6)
    rough = light.rough(scattering=True)
    change = coefficients.space.vector(coefficients.values * np.eye(2)[row, :, None, None])
    exact, found = light.derivative(change, 1e-6), rough.derivative(change)
    assert np.linalg.norm(found.values - exact.values) < within * np.linalg.norm(exact.values)
    assert rough.transpose(exact)[0].dot(change) == pytest.approx(found.dot(exact), rel=1e-9)


@pytest.mark.parametrize("length", [12, 30, 120])
@pytest.mark.parametrize(("decay", "height"), [(0.2, 0), (0.2, 4), (0.6, 1.5), (2, 0.3)])
def test_eight_wavenumbers_give_the_greens_function_along_z(length, decay, height):
    """Of −φ'' + κ² φ with zeros at ±h, and its derivative for the odd part of a source."""
    half, axial = length / 2 + 0.8, wavenumbers(length, 20, 1.0, 0.4, 0.1, 0.8)

    def in_slab(source):
        def green(z):
            low, high = sorted((z, source))
            return np.sinh(decay * (half + low)) * np.sinh(decay * (half - high))

        mean = integrate.quad(green, -0.5, 0.5, points=[np.clip(source, -0.5, 0.5)])[0]
        return mean / (decay * np.sinh(2 * decay * half))

    heights = np.linspace(-axial.reach, axial.reach, len(axial.weights))
    row = np.abs(heights - height).argmin()
    even, odd = axial.weights[row] / (decay**2 + axial.numbers**2)
    slope = (in_slab(heights[row] + 1e-4) - in_slab(heights[row] - 1e-4)) / 2e-4
    assert even.sum() == pytest.approx(in_slab(heights[row]), rel=0.01)
    assert odd @ axial.numbers == pytest.approx(slope, abs=0.03 * decay * in_slab(0))


def test_the_outline_loses_isotropic_light_as_fresnel_says():
    cells = qp.disk(6, length_unit="mm", cell_size=0.7).cells
    mesh, directions = Triangles.gathered(cells, np.zeros(len(cells.surface))), Directions(20, 2, 3)
    flux = directions.inflow(mesh).reshape(20, 2, -1).transpose(1, 2, 0)
    table = flux[..., None] * directions.reflection(mesh, 1.4)
    assert table == pytest.approx(table.swapaxes(2, 3), abs=1e-14)
    exact = integrate.quad(lambda c: 2 * c * fresnel.reflectance(np.array(c), 1.4), 0, 1)[0]
    assert table.sum() / flux.sum() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("body", "source", "changes", "options"),
    [
        ({}, LEVEL, {"absorption": lambda x: 0.05 + 0.001 * x[2] ** 2}, {}),
        ({}, LEVEL, {"scattering": lambda x: 4.0 * (x[0] > 0)}, {}),
        ({}, LEVEL, {"refractive_index": lambda x: 1.3 + 0.1 * (x[0] > 0)}, {}),
        ({}, qp.DiffuseSource("all"), {}, {}),
        ({}, qp.CollimatedSource("zmax"), {}, {}),
        ({"length": 3}, LEVEL, {}, {}),
        ({}, LEVEL, {}, {"mirrors": "zmax"}),
        ({}, LEVEL, {}, {"accuracy": 0.02}),
        ({}, LEVEL, {}, {"petsc_options": {"transport_ksp_type": "bcgs"}}),
    ],
    ids=["layered", "clear", "indices", "diffuse", "end-lit", "short", "mirror", "accuracy", "ksp"],
)
def test_what_the_section_cannot_hold_gets_the_tetrahedra(body, source, changes, options):
    experiment = qp.Experiment(rod(2, **body), [source], ordinates=6, **options)
    assert link_for(experiment, tissue(**changes))[0].domain.dim == 3


def vessel(x):
    return 0.03 + 0.3 * (np.hypot(x[0] + 1, x[1] - 0.5) < 0.9)


def image_of(absorption, seed=0, length=14, scattering=4.0):
    """From a finer mesh, with 2% noise."""
    experiment = qp.Experiment(rod(0.3, length, comm=MPI.COMM_SELF), [[OBLIQUE, LEVEL]])
    medium = tissue(absorption=absorption, scattering=scattering)
    like = qp.Image(np.ones((24, 24)), 0.25, -3, thickness=1.0)
    model = qp.ForwardModel(experiment, [like], medium, unknowns=["gruneisen"], basis="pixels")
    values = np.full(model.pixels.values.size, np.nan)
    values[model.sites[model._measured[0, 0]]] = model(model.start)
    factors = np.random.default_rng(seed).normal(1, 0.02, values.size)
    return model.pixels.with_values((values * factors).reshape(model.pixels.values.shape))


def fit(experiment, image, **options):
    options = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.02} | options
    return qp.reconstruct(experiment, [image], tissue(absorption=0.05), **options)


@pytest.fixture(scope="module")
def image():
    return image_of(vessel)


@pytest.fixture
def solves(monkeypatch):
    """Grows by one with every transport solve, forwards or backwards."""
    counted, invert = [], solver.Operator.invert
    monkeypatch.setattr(solver.Operator, "invert", lambda *x: counted.append(1) or invert(*x))
    return counted


def test_extrapolating_the_light_finds_the_same_minimum_with_fewer_solves(
    image, solves, monkeypatch
):
    def run():
        solves.clear()
        result = fit(qp.Experiment(rod(), [[OBLIQUE, LEVEL]]), image, tolerance=1e-6)
        return result.fields["absorption"].values, len(solves)

    found, few = run()
    monkeypatch.setattr(NonlinearFit, "can_extrapolate", False)
    expected, many = run()
    assert np.nanmax(np.abs(found / expected - 1)) < 0.01
    assert few < 0.7 * many


def test_a_wrong_extrapolation_gives_way_to_the_true_light(image, monkeypatch):
    experiment = qp.Experiment(rod(), [[OBLIQUE, LEVEL]])
    expected = fit(experiment, image, tolerance=1e-6).fields["absorption"].values
    extrapolated = Jacobian.extrapolated

    def exaggerated(self, point):
        moved = extrapolated(self, point)
        change = moved.fluence.value - self.fluence.value
        light = replace(moved.fluence, value=moved.fluence.value - change - change - change)
        return Jacobian(self.chain, point, lambda _: light)

    monkeypatch.setattr(Jacobian, "extrapolated", exaggerated)
    found = fit(experiment, image, tolerance=1e-6).fields["absorption"].values
    assert np.nanmedian(np.abs(found / expected - 1)) < 0.003


def test_pressure_over_fluence_starts_near_the_noise(image):
    misfit = fit(qp.Experiment(rod(), [[OBLIQUE, LEVEL]]), image).misfit
    assert misfit[0] > 300
    assert misfit[1] < 3


def test_a_further_frame_takes_over_the_light_and_finds_what_it_would_alone(image, monkeypatch):
    later = image_of(lambda x: 1.1 * vessel(x), seed=1)
    experiment = qp.Experiment(rod(), [[OBLIQUE, LEVEL]])
    alone, first = fit(experiment, later), fit(experiment, image)
    monkeypatch.setattr(solver.Equations, "__init__", lambda *_: pytest.fail("set up again"))
    second = fit(experiment, later, resume=first)
    ratios = second.fields["absorption"].values / alone.fields["absorption"].values
    assert np.nanmedian(np.abs(ratios - 1)) < 0.005


def test_a_frame_with_another_start_gets_its_own_light(image):
    experiment = qp.Experiment(rod(), [[OBLIQUE, LEVEL]])
    options = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.02}
    other = tissue(absorption=0.05, refractive_index=1.4)
    alone = qp.reconstruct(experiment, [image], other, **options)
    second = qp.reconstruct(experiment, [image], other, resume=fit(experiment, image), **options)
    ratios = second.fields["absorption"].values / alone.fields["absorption"].values
    assert np.nanmedian(np.abs(ratios - 1)) < 0.005


def test_a_short_bodys_ends_follow_the_scattering_that_is_found(monkeypatch):
    resolutions, move = [], Model.move_to
    monkeypatch.setattr(Model, "move_to", lambda *x: resolutions.append(x[1]) or move(*x))
    image = image_of(0.03, length=9, scattering=7.0)
    experiment = qp.Experiment(rod(0.6, 9), [[OBLIQUE, LEVEL]])
    result = fit(experiment, image, per_region=True, uncertain={"scattering": 1.0}, texture=0)
    assert result.factors["scattering"]["mean"] == pytest.approx(7 / 4, rel=0.03)
    assert resolutions[-1].beyond == pytest.approx(0.71 / (0.03 + 7 * 0.3), rel=0.1)


@pytest.mark.parametrize(("cell_size", "absorption"), [(1.0, 0.02), (2.0, 0.4)])
def test_the_estimated_error_is_that_against_a_finer_solution(cell_size, absorption, monkeypatch):
    body, medium = rod(cell_size), tissue(absorption=absorption)
    like = qp.Image(np.ones((24, 24)), 0.25, -3, thickness=1.0)
    basis, experiment = PixelBasis(body, like), qp.Experiment(body, [[OBLIQUE, LEVEL]])
    options = {"unknowns": ["gruneisen"], "basis": "pixels", "prior": "none", "misfit": "relative"}
    estimated = qp.reconstruct(experiment, [like], medium, **options).estimated_error

    def light(ordinates, refinements):
        discretisation = Discretisation(experiment, medium, 1.0)
        mesh = (resolution := discretisation.at(None)[0].resolution).mesh
        for _ in range(refinements):
            mesh = mesh.refined(np.arange(mesh.domain.cell_count))
        link, on_cells = discretisation.at(resolution._replace(mesh=mesh, ordinates=ordinates))
        found = link.at(link.inputs[0].vector(np.array(on_cells.optics()[:2])), 1e-5)
        return basis.gauge(mesh).means(found.value.values[0, 0])

    computed = light(50, 0)
    monkeypatch.setattr(aperture, "_FOR_A_SLAB", (1000, 1024))
    exact = light(86, 2)
    rows = weights(body.comm, basis.volumes * basis.shares, exact, np.ones(len(exact)))
    true = np.sqrt(rows @ (computed - exact) ** 2).max()
    print(f"estimated {estimated:.2%}, true {true:.2%}")
    assert 0.7 < estimated / true < 1.6


def spectral(groups):
    """Two wavelengths, so that of three ranks one has no image."""
    body = rod(2, groups=groups)
    experiment = qp.Experiment(body, [[OBLIQUE, LEVEL]], wavelengths=[700, 850], ordinates=14)
    x, y = np.meshgrid(*[np.linspace(-1, 1, 12)] * 2, indexing="ij")
    data = [LIKE.with_values(1e-3 * scale * np.exp(y - x)) for scale in (1.0, 1.2)]
    start = tissue(absorption=0.05, refractive_index=1.3, scattering_spectrum=[1.1, 1.0])
    options = {"basis": "pixels", "noise": 0.1, "tolerance": 1e-7, "misfit": "relative"}
    result = qp.reconstruct(experiment, [data], start, unknowns=["absorption"], **options)
    assert result.settings["wavenumbers"] == 8
    return {"field": result.fields["absorption"].values, "error": result.estimated_error}


@pytest.mark.parametrize(("count", "groups"), [(2, 2), (3, 1)])
def test_ranks_and_groups_find_the_same(count, groups, tmp_path):
    serial = spectral(1)
    done = ranks.run(count, __file__, groups, tmp_path / "found.npz")
    assert done.returncode == 0, done.stderr
    for name, values in np.load(tmp_path / "found.npz").items():
        assert values == pytest.approx(serial[name], rel=2e-3, nan_ok=True), name


if __name__ == "__main__":
    found = spectral(int(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[2], **found)
