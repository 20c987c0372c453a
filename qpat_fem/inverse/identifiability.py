"""Refuse unknowns that no data from the experiment could determine."""

from collections.abc import Sequence

import numpy as np

from qpat_fem.base.errors import InputError, unknown_name, warn_user
from qpat_fem.base.parallel import anywhere, largest, total
from qpat_fem.base.spaces import Vector
from qpat_fem.forward.experiment import Experiment
from qpat_fem.geometry.domain import Domain
from qpat_fem.model.tissue import Tissue

# Spectra closer to dependence than this would amplify any error a million times.
_DEPENDENT = 1e-6


def check_names(tissue: Tissue, names: Sequence[str]) -> None:
    """Each unknown must be a field of the tissue."""
    for name in names:
        if name not in tissue.terms:
            raise unknown_name("entry of unknowns", name, tissue.terms)
    if not names or len(set(names)) < len(names):
        raise InputError(f"unknowns must name at least one field, and each once: {list(names)}.")


def check_spectra(tissue: Tissue, names: Sequence[str]) -> None:
    """The unknown absorbers' spectra must be linearly independent."""
    absorbers = [name for name in names if tissue.terms[name].coefficient == "absorption"]
    if not absorbers:
        return
    spectra = np.array([tissue.terms[name].spectrum for name in absorbers])
    lengths = np.linalg.norm(spectra, axis=1, keepdims=True)
    rank = np.linalg.matrix_rank(spectra / np.where(lengths > 0, lengths, 1), tol=_DEPENDENT)
    if rank < len(absorbers):
        raise InputError(
            f"the spectral matrix of {', '.join(absorbers)} is rank-deficient: it has rank {rank} "
            f"at {spectra.shape[1]} wavelength(s), but {len(absorbers)} absorber(s) are unknown. "
            "Add wavelengths at which their spectra differ, or take some as known."
        )


def independent_lights(fluence: Vector) -> int:
    """How many sources are no mere mixture of the others, at the wavelength that has most."""
    values = fluence.values.reshape(*fluence.values.shape[:2], -1)
    gram = total(fluence.space.rows.comm, np.einsum("swi,twi->wst", values, values))
    lengths = np.sqrt(np.einsum("wss->ws", gram))
    gram /= lengths[:, :, None] * lengths[:, None]
    return int(np.linalg.matrix_rank(gram, tol=_DEPENDENT**2, hermitian=True).max())


def check_data(
    experiment: Experiment, tissue: Tissue, names: Sequence[str], lights: int | None = None
) -> None:
    """There must be enough images that differ. Until ``lights`` are counted, each source is one."""
    comm, optics = experiment.domain.comm, tissue.optics()
    if len({tissue.terms[name].coefficient for name in names}) == 3:
        albedo = optics.scattering / np.maximum(optics.scattering + optics.absorption, 1e-300)
        if largest(comm, np.ptp(albedo, axis=0)) < _DEPENDENT:
            raise InputError(
                "one wavelength determines at most two of absorption, scattering and gruneisen. "
                "All three need two or more wavelengths, at which absorption and scattering "
                "follow different known spectra. Add those, or take one coefficient as known."
            )
    # Two wavelengths differ if the start does, or if the unknowns count differently at them.
    spectra = np.column_stack([tissue.terms[name].spectrum for name in names])
    media = np.hstack([optics.absorption, optics.scattering, spectra])
    distinct = sum(
        all(anywhere(comm, media[at] != other) for other in media[:at]) for at in range(len(media))
    )
    lights = len(experiment.sources) if lights is None else lights
    images = lights * distinct
    if len(names) > images:
        raise InputError(
            f"{len(names)} unknowns ({', '.join(names)}) need at least {len(names)} independent "
            f"images, but {lights} distinct source(s) at {distinct} distinct wavelength(s) "
            f"give {images}. Add sources that light the tissue differently, or wavelengths."
        )


def warn_if_flattened(body: Domain, start: Tissue, names: Sequence[str]) -> None:
    """Unknowns that are the same all along z cannot keep a start, on the cells, that is not."""
    if body.section is None:
        return
    for name in names:
        whole = body.cells.rows.whole(start.terms[name].values)
        layers = whole.reshape(-1, 3, body.section.plane.cell_count).mean(axis=1)
        if (np.ptp(layers, axis=0) > 0.01 * layers[0]).any():
            warn_user(
                f"the starting {name} varies along z, but from 2D images it is found as the same "
                "all along z. To keep a part that is known, give it as a chromophore."
            )
