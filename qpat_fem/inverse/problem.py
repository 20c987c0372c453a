"""A user's data and starting medium, checked and put on the sites of a basis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.forward.along_z import AlongZ, along_z
from qpat_fem.forward.discretisation import Discretisation
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.factors import Factors
from qpat_fem.geometry.image import Image
from qpat_fem.inverse import identifiability
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.choice import choose_basis
from qpat_fem.inverse.data.images import Images
from qpat_fem.inverse.data.measurement import Datum, Measurement, arranged
from qpat_fem.inverse.data.series import Series, series_pixels
from qpat_fem.inverse.methods.choice import METHODS
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.sound.parameters import PARAMETERS
from qpat_fem.model.detectors import Signals
from qpat_fem.model.medium import Medium
from qpat_fem.model.region_means import RegionMeans
from qpat_fem.model.tissue import Tissue, sample

# In nm: by how much the wavelength that signals state may differ from the experiment's.
_SAME_WAVELENGTH = 0.5
# The share by which a user's optimiser is taken to change the scattering, if that is unknown.
_FREE_SCATTERING = 0.5


class Problem(NamedTuple):
    """What a reconstruction starts from.

    Attributes:
        table: the data as the user gave them, [source][wavelength].
        options: with the misfit settled.
        tissue: the ``start`` on the sites of the ``basis``.
        light: gives the light's equations, which are set up when they are first needed.
    """

    experiment: Experiment
    start: Medium
    table: list[list[Any]]
    options: Options
    basis: Basis
    tissue: Tissue
    factors: Factors
    light: Callable[[], Discretisation]
    measurement: Measurement


def posed(
    experiment: Experiment,
    data: Sequence[Datum | Sequence[Datum]],
    start: Medium,
    options: Options,
    *,
    determined: bool = False,
    follows: bool = False,
    raw: bool = False,
) -> Problem:
    """Check the data and the start, and put both on a basis.

    With ``determined``, also refuse unknowns that the wavelengths cannot separate. ``follows`` is
    as for a Discretisation. With ``raw``, the problem is for a user's own optimiser.
    """
    domain = experiment.domain
    table = [_by_wavelength(row, experiment) for row in arranged(data, experiment.shape)]
    items = [item for row in table for item in row]
    heard = series_pixels(domain, items, options.pixel_size)
    _check_kind(options, items, series=heard is not None)
    images = [item for item in items if isinstance(item, Image)]
    if options.misfit is None:
        # A real slice's beams and outline are only roughly known, and the rim shows it.
        robust = options.method == "nonlinear" and any(x.values.ndim < domain.dim for x in images)
        options = replace(options, misfit="robust" if robust else "relative")
    if options.per_region and domain.mixture is not None and (images or heard is not None):
        warn_user(
            "per_region spreads a thin part's pressure over the cells that it is averaged over, "
            "but measured data show it where it is. Its value may then be far off, beyond its "
            "interval, above all at the surface. To mesh the part itself, set follow_thin_parts."
        )
    basis = choose_basis(
        domain, items if heard is None else [heard], options.on_pixels, options.pixel_size
    )
    tissue = sample(start, domain, experiment.wavelengths, basis.complete_values)
    identifiability.check_names(tissue, options.unknowns)
    if determined:
        identifiability.check_spectra(tissue, options.unknowns)
    if basis.dim < domain.dim:
        on_cells = sample(start, domain, experiment.wavelengths)
        identifiability.warn_if_flattened(domain, on_cells, options.unknowns)
    textured = options.texture_in(domain.length_unit) is not None
    uncertain = options.uncertain_in(domain.length_unit)
    of_sound = {x: uncertain.pop(x) for x in PARAMETERS if x in uncertain and x not in tissue.terms}
    if of_sound and not any(isinstance(x, Signals) for x in items):
        raise InputError(f"an uncertain {min(of_sound)} needs signals as the data. Leave it out.")
    factors = Factors(
        domain.comm,
        start,
        tissue,
        basis.modes,
        options.unknowns,
        experiment.shape,
        uncertain,
        fit_scale=options.fit_scale,
        textured=len(METHODS[options.method].fitted_names(tissue, options)) if textured else 0,
    )

    @cache
    def light() -> Discretisation:
        doubt = _FREE_SCATTERING * (raw and "scattering" in options.unknowns)
        return Discretisation(experiment, start, basis.thickness, follows=follows, doubt=doubt)

    def light_along_z() -> AlongZ:
        link, on_cells = light().at(None)
        return along_z(link, link.inputs[0].vector(np.array(on_cells.optics()[:2])))

    noise = options.noise, options.noise_floor
    measurement: Measurement
    if heard is None:
        measurement = Images(basis, table, options.mask, *noise)
    else:
        measurement = Series(basis, heard, table, start, of_sound, light_along_z, *noise, raw=raw)
    return Problem(experiment, start, table, options, basis, tissue, factors, light, measurement)


def _check_kind(options: Options, items: Sequence[Any], *, series: bool) -> None:
    """Refuse options that do not go with these data."""
    if not series and options.pixel_size is not None and options.basis != "pixels":
        raise InputError('pixel_size is for basis = "pixels". Set that, or leave it out.')
    if series and options.mask is not None:
        raise InputError("mask is for images. Mark the samples that do not count with NaN.")
    means = any(isinstance(x, RegionMeans) for x in items)
    if (series or means) and options.method == "explicit":
        raise InputError("the explicit method needs images. Use method = 'nonlinear'.")
    if means and not options.per_region:
        raise InputError("regions' means tell nothing of single cells or pixels. Set per_region.")
    if means and options.noise is None and options.noise_floor is None:
        raise InputError("regions' means do not show their own noise. State it with noise.")


def _by_wavelength(row: list[Any], experiment: Experiment) -> list[Any]:
    """One source's data. Signals that state their wavelengths are sorted to match."""
    stated: list[Any] = [getattr(x, "wavelength", None) for x in row]
    if experiment.wavelengths is None or None in stated:
        return row
    found, wanted = (
        np.argsort(stated, kind="stable"),
        np.argsort(experiment.wavelengths, kind="stable"),
    )
    if np.abs(np.array(stated)[found] - experiment.wavelengths[wanted]).max() > _SAME_WAVELENGTH:
        raise InputError(
            f"the signals state the wavelengths {stated} nm, but the experiment has "
            f"{experiment.wavelengths.tolist()}. Make them agree."
        )
    return [row[k] for k in found[np.argsort(wanted)]]
