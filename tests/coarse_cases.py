"""Meshes that cannot hold the answer, each with an independent image of the fluence."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cases import reference

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import box_arrays


class Case(NamedTuple):
    domain: qp.Domain
    source: object
    medium: qp.Medium
    truth: qp.Image
    mirrors: tuple = ()

    def simulate(self, **options):
        experiment = qp.Experiment(self.domain, [self.source], mirrors=self.mirrors, **options)
        return experiment.simulate(self.medium, grid=self.truth)

    def error(self, simulation):
        """The true error, in the measure that docs/accuracy.md defines."""
        found, truth = simulation.images["fluence"][0][0].values, self.truth.values
        known = np.isfinite(found * truth)
        absorption = qp.to_image(self.domain, self.medium.absorption, self.truth).values[known]
        errors, larger = (found - truth)[known], np.maximum(np.abs(found), truth)[known]
        dark, faint = (
            np.quantile(x, 0.003, weights=x, method="inverted_cdf")
            for x in (larger, absorption * larger)
        )
        sizes = np.hypot(larger, np.minimum(dark, faint / absorption))
        weights = (larger / sizes) ** 2, larger, absorption * larger
        return max(np.average((errors / sizes) ** 2, weights=x) for x in weights) ** 0.5


def _stored(name):
    return np.load(Path(__file__).parent / "reference" / "coarse_meshes.npz")[name]


def _box(size, cells, **options):
    return qp.Domain.box(size, cells, length_unit="mm", **options)


def layer(**options):
    """0.1 mm of dark epidermis in one cell. The image is that of the dermis."""
    arrays = box_arrays([0.5, 0.5, 21], [1, 1, 21])
    arrays.points[:, 2] = np.interp(arrays.points[:, 2], [0, 1, 21], [0, 0.1, 10.1])
    labels = 1 + (arrays.points[arrays.cells, 2].mean(axis=1) > 0.1)
    domain = qp.Domain.from_arrays(replace(arrays, cell_labels=labels), length_unit="mm", **options)
    skin = qp.Medium(
        absorption={1: 20, 2: 0.03},
        scattering={1: 20, 2: 10},
        anisotropy=0.9,
        refractive_index=1.4,
    )
    truth = qp.Image(_stored("layer")[:, :, 1:], 0.5, (0, 0, 0.1))
    sides = "xmin", "xmax", "ymin", "ymax"
    return Case(domain, qp.DiffuseSource("zmin", energy=0.25), skin, truth, sides)


def pencil(**options):
    beam = qp.CollimatedSource("zmin", profile=qp.Spot((4.5, 4.5, 0), 0.2, "tophat"))
    medium = qp.Medium(absorption=0.02, scattering=10, anisotropy=0.9, refractive_index=1.4)
    return Case(_box([9] * 3, [9] * 3, **options), beam, medium, qp.Image(_stored("pencil"), 1))


def blood(cells=(40, 24), **options):
    """A vessel of whole blood in green light."""

    def by_place(inside, rest):
        return lambda x: np.where((abs(x[0] - 5) < 0.5) & (abs(x[1] - 1.5) < 0.5), inside, rest)

    medium = qp.Medium(
        absorption=by_place(23.5, 0.05),
        scattering=by_place(70, 15),
        anisotropy=by_place(0.98, 0.9),
        refractive_index=1.4,
    )
    truth = qp.Image(_stored("blood"), 0.25)
    return Case(_box([10, 6], cells, **options), qp.CollimatedSource("ymin"), medium, truth)


def disk_labels():
    centres = np.arange(-9.75, 10, 0.5)
    return (np.hypot(*np.meshgrid(centres, centres)) < 10).astype("u1")


def disk(folder, **options):
    """A disk of labels. The image is that of the circle, on the pixels wholly inside it."""
    np.save(folder / "labels.npy", disk_labels())
    domain = qp.read_domain(folder / "labels.npy", length_unit="mm", spacing=0.5, **options)
    far = np.abs(np.arange(-9.75, 10, 0.5)) + 0.25
    truth = np.where(np.hypot(*np.meshgrid(far, far)) < 10, _stored("disk"), np.nan)
    medium = qp.Medium(absorption=0.02, scattering=10, anisotropy=0.9, refractive_index=1.4)
    return Case(domain, qp.CollimatedSource("all", (1, 0)), medium, qp.Image(truth, 0.5))


def hidden_layer(**options):
    """A clear column under a dark film that lies between the points of a cell's quadrature."""
    medium = qp.Medium(absorption=lambda x: np.where(x[2] < 0.02, 10.0, 0.01), scattering=0)
    depths = (np.arange(10_000) + 0.5) / 2000
    exact = 4 * np.exp(-9.99 * depths.clip(max=0.02) - 0.01 * depths).reshape(1, 1, 10, -1).mean(3)
    domain = _box([0.5, 0.5, 5], [1, 1, 10], **options)
    return Case(domain, qp.CollimatedSource("zmin"), medium, qp.Image(exact, 0.5))


def coarsened(name, cells, **options):
    """One of ValoMC's images, on a mesh with so many squares or cubes along each side."""
    fine, source, medium, truth = reference(name)
    domain = qp.Domain.box(fine.high, [cells] * fine.dim, length_unit="cm", **options)
    return Case(domain, source, medium, truth)
