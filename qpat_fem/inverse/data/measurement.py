"""What all kinds of data have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.errors import InputError
from qpat_fem.base.parallel import Comm
from qpat_fem.instruments.instrument import Instrument
from qpat_fem.model.detectors import OperatorData, Signals
from qpat_fem.model.expressions import without_ufl
from qpat_fem.model.fields import Coefficient
from qpat_fem.model.region_means import RegionMeans

type Datum = Coefficient | RegionMeans | Signals | OperatorData

#: The relative error that the discretised model is taken to have, even for data without noise:
#: what the solver reaches against Monte Carlo, once that one's own noise is taken out.
MODEL_ERROR = 0.002


def arranged(data: Any, shape: tuple[int, int]) -> list[list[Any]]:
    """The user's data as a table [source][wavelength]."""
    if not isinstance(data, Sequence) or len(data) != shape[0]:
        raise InputError(f"data must be a list with one entry for each of {shape[0]} source(s).")
    table = [list(row) if isinstance(row, Sequence) else [row] for row in data]
    table = [[without_ufl(item, "the data") for item in row] for row in table]
    for number, row in enumerate(table, 1):
        if len(row) != shape[1]:
            raise InputError(
                f"source {number} has {len(row)} image(s), but there are {shape[1]} wavelength(s)."
            )
    return table


class Measurement(ABC):
    """All data. This rank's arrays over them have the shape (sources, wavelengths, data).

    Attributes:
        instrument: the link from the pressure to the data.
        values: the data; 0 where there is none.
        measured: where there is one.
        counts: how many independent values each datum is the mean of.
        volumes: what each datum averages over.
        noise: the relative deviation of one such value, as stated or estimated.
        floors: of images, each datum's deviation where there is no signal.
        stated: the part of those that the user or the file has stated.
        signed: whether the data swing about zero, with a noise that does not grow with them.
        sharpness: the share of a blob two sites wide that the data show, by its squared norm.
        flattening: the factors on the automatic weight of the edges, in a phantom and in tissue.
        detail: the periods across the body of a wave that stands for the details in the data.
    """

    comm: Comm
    instrument: Instrument
    values: Floats
    measured: Bools
    counts: Floats
    volumes: Floats
    noise: float
    floors: Floats
    stated: Floats
    flattening = 1.0, 1.0
    signed: bool
    sharpness: float
    detail: int

    @abstractmethod
    def brightness(self, prediction: Floats) -> float:
        """The data over a prediction."""

    @abstractmethod
    def shown(self, pressure: Floats) -> Floats:
        """The measured pressure on the sites, or else the fit's own ``pressure`` there."""

    def compared(self, prediction: Floats) -> dict[str, Any]:
        """Further attributes of a result that has this prediction."""
        return {}

    def settings(self) -> dict[str, Any]:
        """What was chosen for these data or found from them, for a result's settings."""
        return {}
