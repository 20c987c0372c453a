"""The short cuts that large volumes and long spectra take, against the plain ways."""

import numpy as np
import pytest
from cases import rough_domain
from links import chain_of, check_link, uneven_medium

import qpat_fem as qp
from qpat_fem.geometry import overlap
from qpat_fem.inverse import model
from qpat_fem.inverse.solve import preconditioner


def test_whole_voxels_fill_the_body_once_and_keep_the_cells_volumes(monkeypatch):
    monkeypatch.setattr(overlap, "MANY_VOXELS", 0)
    domain, grid = rough_domain(3, 3), qp.Image(np.zeros((34, 33, 31)), 0.0331, -0.02).grid
    quick, exact = (overlap.overlap(domain, grid, exact=x) for x in (False, True))
    covered = [np.bincount(x.pixels, x.volumes, 34 * 33 * 31) for x in (quick, exact)]
    assert len(quick.cells) < 0.6 * len(exact.cells)
    assert covered[0] == pytest.approx(covered[1], abs=1e-9 * grid.volume)
    assert np.bincount(quick.cells, quick.volumes) == pytest.approx(domain.cells.volumes, rel=0.15)


def test_the_large_way_has_its_transpose_and_finds_the_same(monkeypatch):
    def vessel(x):
        return np.where(np.hypot(x[0] - 0.4, x[2] - 0.5) < 0.15, 2.0, 0.2)

    light, medium = [qp.CollimatedSource("zmin")], qp.Medium(absorption=0.3, scattering=5)
    truth = qp.Experiment(rough_domain(3, 8), light).simulate(
        qp.Medium(absorption=vessel, scattering=5), grid=[16] * 3
    )
    options = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.05}

    def found():
        experiment = qp.Experiment(rough_domain(3, 2), light)
        result = qp.reconstruct(experiment, truth.images["pressure"], medium, **options)
        assert result.settings["light_cells"] > 48
        return result.fields["absorption"].values

    plain = found()
    for module in (overlap, model):
        monkeypatch.setattr(module, "MANY_VOXELS", 0)
    monkeypatch.setitem(preconditioner._FACTORISED, 3, 0)
    assert np.sqrt(np.mean((found() / plain - 1) ** 2)) < 0.01
    experiment = qp.Experiment(rough_domain(3, 2), light, ordinates=6)
    image = qp.Image(np.ones((16, 16, 16)), 1 / 16)
    chain, point, _ = chain_of(experiment, uneven_medium(), image, ["absorption"], "pixels")
    check_link(chain, *point, where=(1, 0))


@pytest.mark.parametrize("scheme", ["dg", "supg"])
def test_neighbouring_wavelengths_take_fewer_iterations_to_the_same_light(scheme):
    blood = {"Hb": qp.Chromophore(lambda x: 200 + 90 * x[0], qp.absorption_spectrum("Hb"))}
    medium = qp.Medium(
        chromophores=blood, scattering=40, anisotropy=0.8, scattering_spectrum=qp.power_law(1, 800)
    )

    def lights(wavelengths):
        source = qp.CollimatedSource("xmin", energy=wavelengths)
        experiment = qp.Experiment(
            rough_domain(2, 6), [source], wavelengths=wavelengths, scheme=scheme
        )
        transport, tissue = experiment.discretise(medium)
        return [x for _, x in transport.lights(transport.coefficients(tissue), 1e-8, None)]

    last, [alone] = lights([700, 705, 710, 715, 720, 725])[-1], lights([725])
    assert last.fluence == pytest.approx(alone.fluence, abs=1e-6 * alone.fluence.max())
    assert last.iterations < 0.7 * alone.iterations
