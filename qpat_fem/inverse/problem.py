"""A user's data and starting medium, checked and put on the sites of a basis."""

from collections.abc import Sequence
from typing import NamedTuple

from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.factors import Factors
from qpat_fem.geometry.image import Image
from qpat_fem.instruments.pulse_operator import PARAMETERS
from qpat_fem.inverse import identifiability
from qpat_fem.inverse.bases.basis import Basis
from qpat_fem.inverse.bases.choice import choose_basis
from qpat_fem.inverse.measurement import Measurement, arranged
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.series import Series, series_pixels
from qpat_fem.model.detectors import OperatorData, Signals
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import Tissue, sample

type Datum = Coefficient | Signals | OperatorData


class Problem(NamedTuple):
    """The basis, the starting medium on its sites, the uncertain factors and the data."""

    basis: Basis
    tissue: Tissue
    factors: Factors
    measurement: Measurement


def posed(
    experiment: Experiment,
    data: Sequence[Datum | Sequence[Datum]],
    start: Medium,
    options: Options,
    *,
    determined: bool = False,
) -> Problem:
    """Check the data and the start, and put both on a basis.

    With ``determined``, also refuse unknowns that the wavelengths cannot separate.
    """
    domain, table = experiment.domain, arranged(data, experiment.shape)
    items = [item for row in table for item in row]
    heard = series_pixels(domain, items, options.pixel_size)
    _check_kind(options, series=heard is not None)
    on_pixels = heard is not None or any(isinstance(item, Image) for item in items)
    if options.per_region and domain.mixture is not None and on_pixels:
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
    for name in (x + end for x in options.unknowns for end in ("_low", "_high")):
        if options.uncertainty and name in options.unknowns:
            raise InputError(f"{name!r} would also name the end of an interval. Rename it.")
    factors = Factors(
        domain.comm,
        start,
        tissue,
        options.unknowns,
        experiment.shape,
        options.uncertain or {},
        fit_scale=options.fit_scale,
        of_instrument=PARAMETERS if any(isinstance(x, Signals) for x in items) else (),
    )
    if heard is None:
        measurement = Measurement(basis, factors.space, table, options.mask)
    else:
        measurement = Series(basis, factors, heard, table, options.noise, options.noise_floor)
    return Problem(basis, tissue, factors, measurement)


def _check_kind(options: Options, *, series: bool) -> None:
    if not series and options.pixel_size is not None and options.basis != "pixels":
        raise InputError('pixel_size is for basis = "pixels". Set that, or leave it out.')
    if series and options.mask is not None:
        raise InputError("mask is for images. Mark the samples that do not count with NaN.")
    if series and options.method == "explicit":
        raise InputError("the explicit method needs images. Use method = 'nonlinear'.")
