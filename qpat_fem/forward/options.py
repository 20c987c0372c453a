"""How to solve for the light."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qpat_fem.base.errors import InputError
from qpat_fem.base.options import fraction, option, settle
from qpat_fem.transport.dg.solver import DG
from qpat_fem.transport.scheme import Scheme, Setting


def _supg(setting: Setting, degree: int) -> Scheme:
    from qpat_fem.transport.supg.solver import SUPG  # Loads the form compiler.

    return SUPG(setting, degree)


#: Each scheme's degrees, and how to build it.
SCHEMES: dict[str, tuple[tuple[int, ...], Callable[[Setting, int], Scheme]]] = {
    "dg": ((1,), lambda setting, _: DG(setting)),
    "supg": ((1, 2), _supg),
}
PETSC_PREFIXES = ("transport_", "diffusion_", "streaming_")


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """Keywords of `Experiment`, and the keys of [solver]."""

    accuracy: float | None = option(
        "The root-mean-square relative error of the fluence to reach where the light matters, by "
        "refining the mesh and raising the ordinates. 2% is 0.02.",
        None,
        rule=fraction,
    )
    ordinates: int | None = option(
        "The least number of directions; by default 32 in 2D and 50 in 3D, enough for about 1% "
        "on tissue. With an isotropic source they are 64 and 194.",
        None,
    )
    scheme: str = option("The discretisation in space.", "dg", choices=SCHEMES)
    degree: int = option('Of the elements: 1, or for "supg" also 2.', 1)
    tolerance: float | None = option(
        "The share to which a simulation's transport solves lower their residual. By default that "
        "is 1e-8, but a large mesh stops once the fluence has settled to 0.02% in every cell.",
        None,
        rule=fraction,
    )
    petsc_options: Mapping[str, Any] | None = option(
        'For PETSc, each with the prefix "transport_", "diffusion_" or "streaming_", as in '
        '"transport_ksp_monitor".',
        None,
    )

    def __post_init__(self) -> None:
        settle(self)
        degrees = SCHEMES[self.scheme][0]
        if self.degree not in degrees:
            raise InputError(f"scheme {self.scheme!r} has degree {degrees}, not {self.degree}.")
        for key in self.petsc_options or ():
            if not key.startswith(PETSC_PREFIXES):
                raise InputError(f"the option {key!r} must start with one of {PETSC_PREFIXES}.")
