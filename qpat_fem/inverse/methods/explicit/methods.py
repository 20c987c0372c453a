"""From images to fields: wavelength by wavelength, and then unmixed cell by cell."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from qpat_fem.base.arrays import Floats, Ints, ratio
from qpat_fem.base.parallel import total
from qpat_fem.forward.experiment import Experiment
from qpat_fem.inverse.methods.explicit import choice
from qpat_fem.inverse.methods.explicit.illumination import DirectLight, PointLight
from qpat_fem.inverse.methods.explicit.marks import CERTAINTY, Mark
from qpat_fem.inverse.methods.explicit.one_source import absorption_from
from qpat_fem.inverse.methods.explicit.sites import SampleSites, sites_of
from qpat_fem.inverse.methods.explicit.two_sources import Pair
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue

type Marked = tuple[Floats, Ints]


def reconstruct_explicitly(
    experiment: Experiment,
    start: Medium,
    tissue: Tissue,
    data: Sequence[Sequence[Coefficient]],
    unknowns: tuple[str, ...],
    *,
    noise: float,
    floor: float,
    mask: Coefficient | None,
    marching: str,
) -> tuple[dict[str, Floats], dict[str, int]]:
    """Recover terms of a tissue that does not scatter from ``data[source][wavelength]``.

    ``tissue`` is the ``start`` on the domain's cells. ``noise`` and ``floor`` are the relative and
    the absolute noise of a pixel.

    Returns:
        Each unknown over the local cells, NaN where it is undetermined, and for each reason the
        number of cells of the whole mesh that lack a value. "absorption" alone, at several
        wavelengths, gives a field for each, as in "absorption_700nm".
    """
    choice.check_clear(experiment, tissue, unknowns)
    domain, optics = experiment.domain, tissue.optics()
    sites = sites_of(domain, [item for row in data for item in row])
    pressures = np.array([[sites.read(item) for item in row] for row in data])
    pressures[:, :, ~sites.within(mask)] = np.nan
    noises, floors = (
        np.array([[sites.noise(item, size) for item in row] for row in data])
        for size in (noise, floor)
    )
    absorbers = [name for name in unknowns if name != "gruneisen"]
    found: dict[str, Marked] = {}
    spectrum = tissue.terms["gruneisen"].spectrum
    if not absorbers:
        found["gruneisen"] = _gruneisen(experiment, start, sites, pressures, floors)
    else:
        lights = choice.illuminations(experiment, tissue, sites)
        intensities = np.array([light.intensities for light in lights])[:, :, None]
        pressures, floors = pressures / intensities, floors / intensities
        absorptions, gruneisens = [], []
        for at, known in enumerate(optics.gruneisen):
            if "gruneisen" in unknowns:
                product = known * optics.absorption[at]
                absorption, gruneisen, marks = _both(
                    lights, pressures[:, at], noises[:, at], floors[:, at], product
                )
                gruneisens.append((gruneisen / spectrum[at], np.ones(len(marks)), marks))
            else:
                efficiency = sites.from_cells(known) * np.ones((len(data), 1))
                absorbed, errors = (ratio(x[:, at], efficiency) for x in (pressures, floors))
                parts = zip(lights, absorbed, noises[:, at], errors, strict=True)
                absorption, marks = _merged([absorption_from(*x, marching) for x in parts])
            absorptions.append(sites.to_cells(absorption, marks))
        found |= _unmixed(experiment, tissue, absorbers, absorptions)
        if gruneisens:
            found["gruneisen"] = sites.to_cells(*_merged(gruneisens))
    worst = np.max([marks for _, marks in found.values()], axis=0)
    counts = total(domain.comm, np.bincount(worst, minlength=len(Mark)))
    return (
        {name: values for name, (values, _) in found.items()},
        {mark.reason: int(counts[mark]) for mark in Mark if mark and counts[mark]},
    )


def _merged(estimates: Sequence[tuple[Floats, Floats, Ints]]) -> Marked:
    """The mean of (values, trust, marks), weighted by trust². It is marked only where all are."""
    values, trust, marks = (np.array(x) for x in zip(*estimates, strict=True))
    weights = np.where(marks == Mark.NONE, trust**2, 0)
    mean = ratio((weights * np.nan_to_num(values)).sum(axis=0), weights.sum(axis=0))
    return mean, np.where(np.isfinite(mean), Mark.NONE, marks.max(axis=0))


def _both(
    lights: list[DirectLight], pressures: Floats, noises: Floats, floors: Floats, product: Floats
) -> tuple[Floats, Floats, Ints]:
    """σa, Υ and the marks of the sites at one wavelength, from every pair of sources."""
    absorptions, gruneisens = [], []
    for pair in choice.pairs(lights):
        numbers, two = list(pair), list(pair.values())
        boundary = (
            choice.boundary_values(two[0].sites, product)
            if isinstance(two[0], PointLight)
            else None
        )
        noise = np.sqrt(np.mean(noises[numbers] ** 2, axis=0))
        images = Pair(two, pressures[numbers], noise, floors[numbers], boundary)
        absorption, gruneisen, marks = images.solve()
        absorptions.append((absorption, np.ones(len(marks)), marks))
        gruneisens.append((gruneisen, np.ones(len(marks)), marks))
    return _merged(absorptions)[0], *_merged(gruneisens)


def _gruneisen(
    experiment: Experiment, start: Medium, sites: SampleSites, pressures: Floats, floors: Floats
) -> Marked:
    """Υ = H / (σa φ). With σa known, the forward model gives φ for any source."""
    transport, tissue = experiment.discretise(start, may_fold=False)
    optics = tissue.optics({"gruneisen": np.ones(len(sites.domain.cells))})
    fluence = transport.at(transport.coefficients(tissue), 1e-8).value.values.mean(axis=3)
    model = optics.gruneisen * optics.absorption * fluence
    measured = pressures.reshape(-1, pressures.shape[2])
    unit = np.array([sites.from_cells(x) for x in model.reshape(len(measured), -1)])
    values = ratio(np.nansum(measured * (unit > 0), axis=0), (unit * np.isfinite(measured)).sum(0))
    marks = np.where((unit > 0).any(axis=0), np.isnan(values) * Mark.UNMEASURED, Mark.UNLIT)
    error = np.sqrt((floors.reshape(measured.shape) ** 2 * (unit > 0)).sum(axis=0))
    signal = sites.smoothed(np.nansum(measured * (unit > 0), axis=0)) if floors.any() else np.inf
    marks[(marks == Mark.NONE) & (signal < CERTAINTY * error)] = Mark.LOST_IN_NOISE
    return sites.to_cells(values.clip(min=0), marks)


def _unmixed(
    experiment: Experiment, tissue: Tissue, names: list[str], absorptions: list[Marked]
) -> dict[str, Marked]:
    """The unknown terms of σa, none negative, from its value at each wavelength."""
    values, marks = (np.array(x) for x in zip(*absorptions, strict=True))
    values -= tissue.optics({name: np.zeros(values.shape[1]) for name in names}).absorption
    if names == ["absorption"] and experiment.wavelengths is not None and len(values) > 1:
        labels = [f"absorption_{wavelength:g}nm" for wavelength in experiment.wavelengths]
        return dict(zip(labels, zip(values.clip(min=0), marks, strict=True), strict=True))
    spectra = np.column_stack([tissue.terms[name].spectrum for name in names])
    scales = np.linalg.norm(spectra, axis=0)
    amounts = np.linalg.pinv(spectra / scales) @ values
    for cell in np.flatnonzero((amounts < 0).any(axis=0)):
        amounts[:, cell] = nnls(spectra / scales, values[:, cell])[0]
    amounts /= scales[:, None]
    return {name: (x, marks.max(axis=0)) for name, x in zip(names, amounts, strict=True)}
