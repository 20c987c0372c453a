"""The linearised methods: regularised normal equations around the starting medium.

For Rytov the variables are x = ln(field / start). For Born they are those of Mamonov and Ren,
each divided by its background: Υ / Υ0 − 1 for the Grüneisen coefficient, and (Υ / Υ0) δσ / σ0 for
the others. The Jacobian is the same for both.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from qpat_fem.base import petsc
from qpat_fem.base.arrays import Bools, Floats
from qpat_fem.base.parallel import offset, total
from qpat_fem.forward.factors import SCALE
from qpat_fem.inverse.objective import PREFIX, Objective
from qpat_fem.inverse.progress import Progress
from qpat_fem.inverse.unknowns import Unknowns
from qpat_fem.model.tissue import Term, Tissue

_PREFIX = PREFIX + "normal_"
#: What a field keeps of its start, at least, where the linear model would make it negative.
SMALLEST_RATIO = 1e-3


def solve_normal_equations(
    objective: Objective,
    z: Floats,
    progress: Progress,
    options: Mapping[str, Any],
    *,
    two_step: bool,
) -> None:
    """Overwrite z by the minimiser of the linearised objective.

    Each pass solves the normal equations for the remaining residual. For total variation the
    prior's part of the matrix changes from pass to pass.
    """
    value, gradient = objective.evaluate(z)
    progress.record(z, value, stepped=False)
    while progress.running:
        step = _newton_step(objective, z, -gradient, options, two_step)
        for length in 0.4 ** np.arange(8):
            if objective.evaluate(z + length * step)[0] < value:
                z += length * step
                value, gradient = objective.evaluate(z)
                progress.record(z, value, stepped=True)
                break
        else:
            progress.stall(-total(objective.comm, gradient @ step) / 2)


def _newton_step(
    objective: Objective, z: Floats, rhs: Floats, options: Mapping[str, Any], two_step: bool
) -> Floats:
    comm, step = objective.comm, np.zeros_like(z)
    sparse = objective.linearise(z, newton=True)
    krylov = objective.newton_options()
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(_PREFIX)
    with (
        petsc.acting(comm, len(z), objective.hessian) as normal,
        petsc.options(_PREFIX, _two_step_options(krylov) if two_step else krylov, options),
    ):
        ksp.setOperators(normal, sparse)
        ksp.setFromOptions()
        if two_step:
            later = _scattering_variables(objective.unknowns)
            numbers = (offset(comm, len(z)) + np.arange(len(z))).astype(PETSc.IntType)
            parts = [PETSc.IS().createGeneral(numbers[x], comm) for x in (~later, later)]
            ksp.pc.setFieldSplitIS(*zip(("local", "scattering"), parts, strict=True))
        ksp.solve(petsc.wrap(comm, rhs), petsc.wrap(comm, step))
    ksp.destroy()
    return step


def _two_step_options(krylov: Mapping[str, Any]) -> dict[str, Any]:
    """Solve the Schur complement for the scattering, then the well-determined block."""
    inner = {
        "local": dict(krylov) | {"ksp_rtol": 1e-4},
        "scattering": dict(krylov) | {"ksp_type": "fcg"},
    }
    return {
        "ksp_type": "preonly",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "full",
        "pc_fieldsplit_diag_use_amat": None,
        "pc_fieldsplit_off_diag_use_amat": None,
    } | {f"fieldsplit_{part}_{key}": x for part, own in inner.items() for key, x in own.items()}


def _scattering_variables(unknowns: Unknowns) -> Bools:
    marks = np.equal(unknowns.names, "scattering").astype(float)
    return unknowns.collect(unknowns.joined(marks, 0.0)) > 0


def born_ratios(unknowns: Unknowns, x: Floats, f: Floats) -> tuple[Floats, Floats]:
    """Each field and each factor over its start, from Born's variables. They can fall below 0."""
    return 1 + x / _efficiency(unknowns, x, f), 1 + f


def born_variables(unknowns: Unknowns, fields: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """The inverse of `born_ratios`."""
    return (fields - 1) * _efficiency(unknowns, fields - 1, factors - 1), factors - 1


def _efficiency(unknowns: Unknowns, x: Floats, f: Floats) -> Floats:
    """Υ / Υ0, with the scale in it, for the variables that carry this factor; 1 for the others."""
    outside = [name == "gruneisen" for name in unknowns.names]
    ratio = 1 + f[unknowns.factors.names.index(SCALE)] + x[:, outside].sum(axis=1, keepdims=True)
    return np.where(outside, 1, ratio.clip(min=SMALLEST_RATIO))


def in_bands(tissue: Tissue) -> Tissue:
    """The same tissue, with one absorber for each wavelength in place of its own."""
    absorption = tissue.optics().absorption
    bands = {
        f"absorption {at + 1}": Term("absorption", np.eye(len(absorption))[at], values)
        for at, values in enumerate(absorption)
    }
    others = {name: x for name, x in tissue.terms.items() if x.coefficient != "absorption"}
    return replace(tissue, terms=others | bands)


class Unmixing:
    """The paper's multi-spectral Born method: one absorption per wavelength, unmixed afterwards.

    Attributes:
        tissue, names: what to reconstruct in place of the absorbers.
    """

    def __init__(self, tissue: Tissue, names: Sequence[str]) -> None:
        self._original, self._wanted = tissue, names
        self._absorbers = [name for name in names if tissue.terms[name].coefficient == "absorption"]
        self._start = tissue.optics().absorption
        self.tissue = in_bands(tissue)
        self._bands = [name for name in self.tissue.terms if name not in tissue.terms]
        others = [name for name in names if name not in self._absorbers]
        self.names = [*self._bands, *others]

    def unmix(self, fields: Mapping[str, Floats]) -> dict[str, Floats]:
        """Least squares at each site for the absorbers that explain the change of absorption."""
        terms = [self._original.terms[name] for name in self._absorbers]
        change = np.array([fields[band] for band in self._bands]) - self._start
        amounts = np.linalg.lstsq(np.column_stack([x.spectrum for x in terms]), change)[0]
        found = dict(fields) | {
            name: term.values + amount
            for name, term, amount in zip(self._absorbers, terms, amounts, strict=True)
        }
        return {name: found[name] for name in self._wanted}

    def mix(self, fields: Mapping[str, Floats]) -> dict[str, Floats]:
        """The way back: the absorption at each wavelength."""
        absorption = self._original.optics(fields).absorption
        return dict(fields) | dict(zip(self._bands, absorption, strict=True))
