"""A case file in Python."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from qpat_fem.base.errors import InputError, warn_user
from qpat_fem.base.parallel import Comm, one_thread
from qpat_fem.commands.check import described, draw_study
from qpat_fem.files.case.frames import frame_numbers
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.files.case.parsing import read_case_file
from qpat_fem.files.case.study import Study, load_study
from qpat_fem.files.reading import PathLike
from qpat_fem.forward.experiment import Experiment
from qpat_fem.forward.simulation import Simulation
from qpat_fem.geometry.image import Image
from qpat_fem.inverse.reconstruct import reconstruct
from qpat_fem.inverse.result import Reconstruction
from qpat_fem.model.medium import Medium
from qpat_fem.model.tissue import sample


@dataclass(frozen=True, eq=False)
class Case:
    """What a case file describes. `dataclasses.replace` gives one with other parts.

    Attributes:
        data: the images or Signals, [source][wavelength]; empty if it names none.
        options: the keys of [reconstruct].
        grid: an image with the pixels of [output], or None.
    """

    experiment: Experiment
    medium: Medium
    data: list[list[Any]]
    options: dict[str, Any]
    grid: Image | None
    _read: tuple[Path, CaseFile, Study] = field(repr=False)

    def check(self, figure: PathLike | None = None) -> str:
        """The text of ``qpat check``. With a ``figure``, its picture is saved there."""
        path, keys, study = self._read
        parts = {name: x for name, x in vars(self).items() if name != "_read"}
        if self.experiment.shape != study.experiment.shape:
            raise InputError(f"{path}: check needs the file's numbers of sources and wavelengths.")
        tissue = sample(self.medium, self.experiment.domain, self.experiment.wavelengths)
        with one_thread():
            text, shown = described(path, keys, replace(study, tissue=tissue, **parts))
        if figure is not None:
            draw_study(shown, path, Path(figure))
        return text

    def simulate(self) -> Simulation:
        """Solve for the light."""
        return self.experiment.simulate(self.medium, grid=self.grid)

    def reconstruct(self, **keywords: Any) -> Reconstruction:
        """Recover the unknowns. Any ``keywords`` of `reconstruct` go before the file's."""
        if not self.data or "unknowns" not in self.options | keywords:
            raise InputError(
                f"{self._read[0]}: a reconstruction needs unknowns under [reconstruct], and data "
                "or signals for each source."
            )
        if len(frames := frame_numbers(self._read[1])) > 1:
            warn_user(
                f"{self._read[0]}: of its {len(frames)} frames, only frame {frames[0]} is "
                "reconstructed. For all of them, use the command qpat reconstruct.",
                UserWarning,
            )
        return reconstruct(self.experiment, self.data, self.medium, **self.options | keywords)


def read_case(
    path: PathLike,
    *,
    data: PathLike | None = None,
    groups: int | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Case:
    """Read a case file and all that it names.

    Args:
        path: the TOML file.
        data: a simulation's result folder to take the data from.
        groups: of ranks. By default they are chosen as the command does.
        comm: the ranks.
    """
    keys = read_case_file(Path(path))
    study = load_study(
        Path(path),
        keys,
        comm,
        inverse=keys.reconstruct is not None,
        simulated=None if data is None else Path(data),
        groups=groups,
        needs_data=False,
    )
    parts = study.experiment, study.medium, study.data, study.options, study.grid
    return Case(*parts, (Path(path), keys, study))
