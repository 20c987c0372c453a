"""Which explicit method suits the sources and the unknowns, or why none does."""

import itertools
from collections.abc import Sequence

import numpy as np

from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import anywhere, largest
from qpat_fem.forward.experiment import Experiment
from qpat_fem.geometry.domain import Domain, patches_of
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.methods.explicit.illumination import (
    CollimatedLight,
    ConeLight,
    DirectLight,
    Pencil,
    PointLight,
)
from qpat_fem.inverse.methods.explicit.outline import Outline
from qpat_fem.inverse.methods.explicit.sites import SampleSites
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.sources import CollimatedSource, ConeSource, PointSource
from qpat_fem.model.tissue import Tissue

_INSTEAD = 'Use method = "nonlinear".'


def check_data(domain: Domain, data: Sequence[Sequence[Coefficient]]) -> None:
    """Refuse images that show something else than the pressure in each place."""
    for image in (item for row in data for item in row if isinstance(item, Image)):
        if image.values.ndim < domain.dim or image.blur is not None or image.deviation is not None:
            raise InputError(
                "the explicit methods cannot use a 2D image of a 3D body, nor an image's blur or "
                f"deviation. {_INSTEAD}"
            )


def check_clear(experiment: Experiment, tissue: Tissue, unknowns: tuple[str, ...]) -> None:
    """Refuse a medium that scatters."""
    if "scattering" in unknowns:
        raise InputError(f"the explicit methods cannot recover scattering. {_INSTEAD}")
    scattering = largest(experiment.domain.comm, tissue.optics().scattering)
    if scattering > 0:
        raise InputError(
            "the explicit methods need a medium that does not scatter, but scattering reaches "
            f'{scattering:.3g}. Use method = "nonlinear" or "born", or set scattering = 0.'
        )


def illuminations(experiment: Experiment, tissue: Tissue, sites: SampleSites) -> list[DirectLight]:
    """The light of each source. Sources whose rays cannot be followed back are refused."""
    if anywhere(experiment.domain.comm, tissue.refractive_index != 1) or patches_of(
        experiment.mirrors
    ):
        raise InputError(
            "the explicit methods need light that is never bent or reflected: a refractive_index "
            f"of 1 and no mirrors. {_INSTEAD}"
        )
    outline, wavelengths = Outline(experiment.domain), experiment.shape[1]
    lights: list[DirectLight] = []
    for source, *others in experiment.sources:
        if others:
            raise InputError(
                f"the explicit methods need one source to an image, not several at once. {_INSTEAD}"
            )
        if isinstance(source, CollimatedSource):
            lights.append(CollimatedLight(outline, sites, source, wavelengths))
        elif isinstance(source, PointSource):
            lights.append(PointLight(outline, sites, source, wavelengths))
        elif isinstance(source, ConeSource):
            lights.append(ConeLight(outline, sites, source, wavelengths))
        else:
            raise InputError(
                "the explicit methods need collimated, point or cone sources, and cannot follow "
                f"diffuse light, a beam from an aperture or a source inside. {_INSTEAD}"
            )
    return lights


def pairs(lights: list[DirectLight]) -> list[dict[int, Pencil]]:
    """The pairs of opposed beams, or else of point sources, with the sources' numbers."""
    beams = [(n, light) for n, light in enumerate(lights) if isinstance(light, CollimatedLight)]
    points = [(n, light) for n, light in enumerate(lights) if isinstance(light, PointLight)]
    found: list[dict[int, Pencil]] = [
        dict([first, second])
        for first, second in itertools.combinations(beams, 2)
        if np.linalg.norm(first[1].axis + second[1].axis) < 1e-2
    ] or [
        dict([first, second])
        for first, second in itertools.combinations(points, 2)
        if np.linalg.norm(first[1].position - second[1].position) > first[1].sites.raster.width
    ]
    if not found:
        raise InputError(
            "to tell gruneisen from absorption, the explicit methods need two beams in opposite "
            "directions or two point sources at different places. With two or more other "
            'sources, use method = "nonlinear"; with one, give gruneisen.'
        )
    return found


def boundary_values(sites: SampleSites, product: Floats) -> Floats:
    """Υσa at the sites on the boundary and NaN at the others, from its values in the cells."""
    domain, cells = sites.domain, sites.domain.cells
    outer = np.concatenate(domain.comm.allgather(np.unique(cells.surface.keys)))
    touching = np.isin(cells.vertex_ids, outer).any(axis=1)
    if anywhere(domain.comm, product[touching] <= 0):
        raise InputError(
            "two point sources determine gruneisen and absorption only if their product is known "
            "on the boundary. Give the starting medium their boundary values: its absorption is "
            "now 0 there. Two opposed beams need no such values."
        )
    on_face = sites.from_cells((cells.neighbours < 0).any(axis=1) * 1.0) > 1e-6
    return np.where(on_face, sites.from_cells(np.where(touching, product, np.nan)), np.nan)
