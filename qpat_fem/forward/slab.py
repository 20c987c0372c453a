"""Whether a slab's light can be solved on the body's section, and what it then starts from."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Floats
from qpat_fem.base.errors import about, warn_user
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.illumination import Illumination
from qpat_fem.forward.light_mesh import LightMesh
from qpat_fem.forward.options import PETSC_PREFIXES
from qpat_fem.forward.slab_transport import Slab, SlabTransport
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.fields import complete_values, is_planar
from qpat_fem.model.medium import Medium
from qpat_fem.model.sources import VolumeSource
from qpat_fem.model.tissue import Tissue
from qpat_fem.transport import fresnel
from qpat_fem.transport.rays.bundles import Rays
from qpat_fem.transport.resolution import decay_rates
from qpat_fem.transport.slices.wavenumbers import smooth_length, wavenumbers

# Milne's problem: diffuse light seems to vanish this many transport mean free paths beyond a
# surface that does not reflect.
_MILNE = 0.71
# Against the tetrahedra, on rods from 4 to 12 transport mean free paths long, the light was as if
# that distance were off by about this share. Near an end, light is not diffuse yet.
_DOUBT_OF_ENDS = 0.03
# The share of the slab's light that may depend on such doubts: a third of the mesh's usual error.
_MOST_FROM_ENDS = 0.006
# All tissue must scatter so much that the body is this many transport mean free paths long. In a
# clear channel, light would stream to the ends and not diffuse there.
_LEAST_DEPTH = 4


def slab_of(experiment: Experiment, medium: Medium, thickness: float, doubt: float) -> Slab | None:
    """None if the light needs the body's tetrahedra. docs/slices.md lists the conditions.

    ``doubt`` is the share by which the scattering may differ from the medium's.
    """
    body, sources, options = experiment.domain, experiment.sources, experiment.options
    section, surface = body.section, body.cells.surface
    chosen = options.petsc_options or {}
    if (
        section is None
        or options.scheme != "dg"
        or options.accuracy is not None
        or any(petsc.any_stated(prefix, chosen) for prefix in PETSC_PREFIXES)
        or any(isinstance(x, VolumeSource) for image in sources for x in image)
        or not _is_uniform_along_z(body, medium)
    ):
        return None
    mesh, reflecting = LightMesh.of(body, folded=False), body.boundary_faces(experiment.mirrors)
    if anywhere(body.comm, reflecting & (np.abs(surface.normals[:, 2]) > 0.5)):
        return None
    # A mirror on a side must cover the whole length.
    if not _same_in_all_layers(body, np.bincount(surface.cells, reflecting, len(body.cells))):
        return None
    tissue = mesh.sample(medium, experiment.wavelengths)
    reduced = tissue.optics().scattering * (1 - tissue.phase.moments(2)[1])
    index = largest(body.comm, tissue.refractive_index)
    if anywhere(body.comm, tissue.refractive_index != index) or anywhere(
        body.comm, reduced * section.length < _LEAST_DEPTH
    ):
        return None

    illuminations, beams = [], []
    for number, image in enumerate(sources, 1):
        with about(f"source {number}"):
            lit = Illumination(
                mesh, image, reflecting, tissue, len(reduced), clear=False, slab=True
            )
            if (parts := lit.rays()) is None:
                return None
        illuminations.append(lit)
        beams.append([(_gathered(body, rays), intensities) for rays, intensities in parts])
    absorption, reduced = _means(body, tissue.optics().absorption, reduced)
    distances = _beyond_the_ends(absorption + reduced, index)
    beyond, decay = _rounded(distances.mean()), _rounded(decay_rates(3, absorption, reduced).min())
    width = float(np.linalg.norm(section.plane.high - section.plane.low))
    # Light also leaks through the sides, at least as fast as from a slab of the body's width.
    leaking = 0.0 if anywhere(body.comm, reflecting) else np.pi / (width + 2 * beyond)
    decay = max(float(np.hypot(decay, leaking)), 0.1 / section.length)
    sensitivity = max(_sensitivity(x, section.length, beyond, decay) for x in beams)
    # All wavelengths share one z_e.
    if (
        sensitivity * np.linalg.norm([_DOUBT_OF_ENDS, doubt, distances.std() / beyond])
        > _MOST_FROM_ENDS
    ):
        return None
    for number, lit in enumerate(illuminations, 1):
        for words in lit.doubts:
            warn_user(f"source {number}: {words}")
    resolution = min(smooth_length(rays, section.levels[1]) for x in beams for rays, _ in x)
    # The tissue that is found may absorb much less than the start.
    axial = partial(wavenumbers, section.length, width, thickness, resolution, decay / 2)
    losses = np.array([lit.losses for lit in illuminations])
    return Slab(thickness, tissue, index, beyond, sensitivity, axial, beams, losses)


def ends_for(link: SlabTransport, absorption: Floats, scattering: Floats) -> float | None:
    """The z_e for σa and σs on a link's cells. It stays the link's, unless that matters."""
    slab, kernel, beyond = link.slab, link.equations.kernel, link.resolution.beyond
    reduced = scattering * (kernel[0] - kernel[1])[link.domain.cells.ids]
    found = _rounded(
        _beyond_the_ends(sum(_means(link.domain, absorption, reduced)), slab.index).mean()
    )
    matters = beyond and slab.sensitivity * abs(np.log(found / beyond)) > _MOST_FROM_ENDS
    return found if matters else beyond


def suits(slab: Slab, experiment: Experiment, medium: Medium, thickness: float) -> bool:
    """Whether `slab_of` would give the same again, for the experiment that it was called with."""

    def numbers(tissue: Tissue) -> Floats:
        fields = *tissue.optics()[:2], tissue.phase.anisotropy, tissue.refractive_index
        return np.concatenate([x.ravel() for x in (*fields, tissue.surroundings)])

    tissue = LightMesh.of(experiment.domain, folded=False).sample(medium, experiment.wavelengths)
    same = thickness == slab.thickness and tissue.phase.function is slab.tissue.phase.function
    return same and not anywhere(experiment.domain.comm, numbers(tissue) != numbers(slab.tissue))


def _is_uniform_along_z(body: Domain, medium: Medium) -> bool:
    assert body.section is not None
    fields = [medium.absorption, medium.scattering, medium.reduced_scattering, medium.anisotropy]
    fields += [x.concentration for x in medium.chromophores.values()]
    return all(
        x is None
        or isinstance(x, Real)
        or is_planar(x, body.section.plane)
        or _same_in_all_layers(body, complete_values(body, x, "the medium"))
        for x in fields
    )


def _same_in_all_layers(body: Domain, per_cell: Floats) -> bool:
    assert body.section is not None
    layers = body.cells.rows.whole(per_cell).reshape(-1, 3 * body.section.plane.cell_count)
    return bool(np.allclose(layers, layers[0], rtol=1e-6, atol=0))


def _gathered(body: Domain, rays: Rays) -> Rays:
    assert body.section is not None
    return Rays.joined(body.comm.allgather(replace(rays, cells=body.section.triangles[rays.cells])))


def _means(domain: Domain, *fields: Floats) -> list[Floats]:
    """Over the volume, of fields of the shape (wavelengths, cells)."""
    volumes = domain.cells.volumes / total(domain.comm, domain.cells.volumes.sum())
    return [total(domain.comm, x @ volumes) for x in fields]


def _rounded(value: Any) -> float:
    """To so few digits that it does not depend on the order of the ranks' sums."""
    return float(f"{value:.6g}")


def _beyond_the_ends(transport: Any, index: float) -> Floats:
    """z_e for each σtr.

    A surface that reflects the shares R_1 of the flux and R_2 of its first moment multiplies
    Milne's distance by (1 + R_2) / (1 − R_1).
    """
    cosines = (np.arange(1000) + 0.5) / 1000
    reflectance = fresnel.reflectance(cosines, index)
    first, second = (np.average(reflectance, weights=cosines**n) for n in (1, 2))
    return _MILNE * (1 + second) / (1 - first) / transport


def _sensitivity(
    beams: list[tuple[Rays, Floats]], length: float, beyond: float, decay: float
) -> float:
    """d ln fluence / d ln z_e in the plane.

    Diffusion along z takes sinh(κ (h − |z|)) / cosh(κ h) of a source at z to the plane, where
    h = L / 2 + z_e.
    """

    def in_plane(half: float) -> float:
        amount = 0.0
        for rays, intensities in beams:
            heights = np.abs(rays.points[:, 2])
            shares = np.exp(-decay * heights) - np.exp(-decay * (2 * half - heights))
            amount += intensities.mean() * (rays.energies @ shares)
        return amount / (1 + np.exp(-2 * decay * half)) + 1e-300

    return 100 * (in_plane(length / 2 + 1.01 * beyond) / in_plane(length / 2 + beyond) - 1)
