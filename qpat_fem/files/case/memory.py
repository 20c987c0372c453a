"""Whether a job fits in memory, decided before anything large is made."""

import math
from typing import Any

from qpat_fem.base.errors import InputError, about
from qpat_fem.base.memory import available_memory, gigabytes
from qpat_fem.base.parallel import Comm
from qpat_fem.files.case.keys import CaseFile
from qpat_fem.forward.resources import Job
from qpat_fem.transport.ordinates import FOR_INNER_SOURCES, ordinates

# Seven layers of three on either side of the plane.
_CELLS_OVER_A_TRIANGLE = 42


class Budget:
    """Refuses a job that is too large, and chooses the groups of ranks for one that is not."""

    def __init__(self, case: CaseFile, comm: Comm, inverse: bool, groups: int | None) -> None:
        self._case, self._inverse = case, inverse
        self.comm, self.available = comm, available_memory(comm)
        self.groups, self.needed = groups or 1, 0
        self._chosen = groups is not None
        with about("solver"):  # Before any mesh, or the estimate would blame that.
            ordinates(2, case.solver.ordinates)
        if comm.size % self.groups:
            raise InputError(f"--groups {groups} must divide the number of ranks, {comm.size}.")

    def admit_unrefined(self, cells: int, dim: int) -> None:
        """Admit a mesh as it is read. A slice's body is taken to have the usual layers."""
        mesh = self._case.mesh
        cells *= 2 ** (dim * mesh.refine)
        if mesh.length is not None and dim == 2:
            cells, dim = cells * _CELLS_OVER_A_TRIANGLE, 3
        self.admit(cells, dim, len(self._case.wavelengths or [0]))

    def groups_for(self, cells: int, dim: int) -> int:
        """Likewise, and give the number of groups."""
        self.admit_unrefined(cells, dim)
        return self.groups

    def admit(
        self, cells: int, dim: int, wavelengths: int, pixels: int = 0, unknowns: int = 1
    ) -> None:
        """Admit a job with this many cells, and so many ``unknowns`` in each of its ``pixels``."""
        case, medium = self._case, self._case.medium
        isotropic = medium.anisotropy is None or medium.anisotropy.value == 0
        sizes: dict[str, Any] = case.solver.model_dump(
            include={"scheme", "degree", "ordinates"}, exclude_none=True
        ) | {
            "sources": len(case.source),
            "wavelengths": wavelengths,
            "anisotropic": not isotropic or medium.phase_function is not None,
            "inverse": self._inverse,
            "pixels": pixels,
            "unknowns": unknowns,
            "ranks": self.comm.size,
        }
        if any(x.type == "isotropic" for source in case.source for x in (source, *source.together)):
            sizes.setdefault("ordinates", FOR_INNER_SOURCES[dim])
        job = Job(cells=cells, dim=dim, **sizes)
        if not self._chosen:
            self.groups = job.fastest_groups(self.available)
            self._chosen = True
        # Each rank averages into a whole image, and the first one keeps them all.
        output = math.prod(case.output.grid or [0]) * 8 * (4 * job.images + 6 * self.comm.size)
        self.needed = job.memory(self.groups) + output
        if self.needed > self.available:
            fewer = "a coarser output grid" if 2 * output > self.needed else "fewer cells"
            fewer += ", a larger pixel_size" * bool(pixels)
            fewer += ", --groups 1" * (self.groups > 1)
            raise InputError(
                f"this job needs about {gigabytes(self.needed)} of memory for {cells:,} cells and "
                f"{job.images} image(s), but the limit here is {gigabytes(self.available)}. "
                f"Use {fewer}, fewer ordinates or images, or more machines."
            )
