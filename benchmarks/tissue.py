"""A cube of tissue, solved by qpat_fem, by Monte Carlo and by diffusion on the same mesh.

It is 12 mm wide, with σs = 10 /mm, anisotropy 0.9 and matched index: 12 transport mean free paths.
σa is 0.01 /mm, and 0.05 in a block. Collimated light covers each side in turn, then two halves.
Each solver writes the mean fluence of every tetrahedron, shape (sources, cells).
"""

import time
from typing import Any

from mpi4py import MPI

import numpy as np
from harness import fastest

from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays

WIDTH, PIXELS = 12.0, 10
SCATTERING, ANISOTROPY, ABSORPTION = 10.0, 0.9, (0.01, 0.05)
#: The axis of each source, whether it is on the far side, and the share of the side that it lights.
SOURCES = [(axis, far, 1.0) for axis in range(3) for far in (0, 1)] + [(0, 0, 0.5), (1, 1, 0.5)]
#: Of the transport solves. It adds 0.2 points to the error, where 2% are allowed.
TOLERANCE = 0.01


def in_block(x: Any) -> Any:
    return (np.abs(x[:3] - np.array([[4.8], [6.0], [7.2]])) < 2.4).all(axis=0)


def lit(source: tuple[int, int, float]) -> Any:
    axis, far, share = source
    return lambda x: np.isclose(x[axis], far * WIDTH) & (x[(axis + 1) % 3] < share * WIDTH)


def transport(
    out: str,
    count: int,
    refine: int = 0,
    ordinates: int | None = None,
    tolerance: float = TOLERANCE,
) -> dict[str, float]:
    """The time counts the mesh, the rays, the solver's set-up and the solve."""
    import qpat_fem as qp
    from qpat_fem.model.fields import cell_values

    medium = qp.Medium(
        absorption=lambda x: np.take(ABSORPTION, in_block(x).astype(int)),
        scattering=SCATTERING,
        anisotropy=ANISOTROPY,
    )
    found = []

    def solve(pixels: int = PIXELS) -> None:
        mesh = box_arrays([WIDTH] * 3, [pixels] * 3)
        for _ in range(refine):
            mesh = mesh.refined()
        groups = np.gcd(MPI.COMM_WORLD.size, count)
        domain = qp.Domain.from_arrays(mesh, length_unit="mm", groups=groups)
        sources = [qp.CollimatedSource(lit(source)) for source in SOURCES[:count]]
        experiment = qp.Experiment(domain, sources, ordinates=ordinates, tolerance=tolerance)
        found[:] = [experiment.simulate(medium)]

    solve(2)  # Loads the kernels.
    seconds = fastest(solve, 1 if refine else 5)
    domain = found[0].domain
    fluence = [domain.gather(cell_values(domain, x, "fluence")) for [x] in found[0].fluence]
    if MPI.COMM_WORLD.rank == 0:
        np.save(out, np.reshape(fluence, (count, -1, 8**refine)).mean(axis=2))
    return {"seconds": seconds, "iterations": found[0].iterations}


def diffusion(out: str, count: int) -> dict[str, float]:
    """Quadratic elements, a Robin boundary, and the beam as a source that decays with σtr."""
    import dolfinx
    import dolfinx.fem.petsc
    import ufl
    from petsc4py import PETSc

    import qpat_fem as qp
    from qpat_fem.model.fields import cell_values, to_function

    def solve() -> None:
        domain = qp.Domain.box([WIDTH] * 3, [PIXELS] * 3, length_unit="mm")
        space = dolfinx.fem.functionspace(domain.mesh, ("P", 2))
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        values = np.take(ABSORPTION, in_block(domain.cells.centres.T).astype(int))
        absorption, reduced = to_function(domain, values, "a"), SCATTERING * (1 - ANISOTROPY)
        stiffness = ufl.dot(ufl.grad(trial), ufl.grad(test)) / (3 * (absorption + reduced))
        form = (stiffness + absorption * trial * test) * ufl.dx + trial * test / 2 * ufl.ds
        matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form))
        matrix.assemble()
        ksp = PETSc.KSP().create(domain.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.pc.setType("cholesky")
        ksp.pc.setFactorSolverType("mumps")
        beam = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 2)))
        load, diffuse = (
            dolfinx.fem.form(reduced * beam * test * ufl.dx),
            dolfinx.fem.Function(space),
        )
        fluence.clear()
        for axis, far, share in SOURCES[:count]:
            rate, area = reduced + ABSORPTION[0], share * WIDTH**2
            beam.interpolate(lambda x, a=axis, f=far, r=rate: np.exp(-r * np.abs(x[a] - f * WIDTH)))
            inside = domain.cells.centres[:, (axis + 1) % 3] < share * WIDTH
            beam.x.array[beam.function_space.dofmap.list] *= inside[:, None] / area
            rhs = dolfinx.fem.petsc.assemble_vector(load)
            rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            ksp.solve(rhs, diffuse.x.petsc_vec)
            diffuse.x.scatter_forward()
            fluence.append(domain.gather(sum(cell_values(domain, x, "") for x in (diffuse, beam))))

    fluence: list[Any] = []
    seconds = fastest(solve)
    if MPI.COMM_WORLD.rank == 0:
        np.save(out, fluence)
    return {"seconds": seconds}


def monte_carlo(out: str, count: int, photons: int) -> dict[str, list[float]]:
    """MMC's seconds for each source."""
    import pmmc

    mesh = box_arrays([WIDTH] * 3, [PIXELS] * 3)
    labels = 1 + in_block(mesh.points[mesh.cells].mean(axis=1).T)
    fluence, seconds = [], []
    for axis, far, share in SOURCES[:count]:
        unit = np.roll(np.eye(3), -axis, axis=0)
        inward = (1 - 2 * far) * unit[0]
        points, cells = _with_launch_pad(mesh, axis, far)
        begun = time.perf_counter()
        result = pmmc.run(
            nphoton=photons,
            node=points,
            elem=cells + 1,
            elemprop=np.pad(labels, (0, len(cells) - len(labels)), constant_values=-1),
            prop=[[0, 0, 1, 1], *([x, SCATTERING, ANISOTROPY, 1] for x in ABSORPTION)],
            srctype="planar",
            srcpos=far * WIDTH * unit[0] - 1e-3 * inward + 1e-3 * (unit[1] + unit[2]),
            srcparam1=[*(share * WIDTH - 2e-3) * unit[1], 0],
            srcparam2=[*(WIDTH - 2e-3) * unit[2], 0],
            srcdir=inward,
            **{"tstart": 0, "tend": 1e-8, "tstep": 1e-8, "isreflect": 0, "outputtype": "energy"},
            **{"compute": "sse", "method": "havel", "basisorder": 0},
        )
        seconds.append(time.perf_counter() - begun)
        # MMC's own "fluence" per element is wrong by a factor in all but the first region.
        absorbed = np.ravel(result["flux"])[: len(labels)]
        fluence.append(absorbed / np.take(ABSORPTION, labels - 1) / (WIDTH**3 / len(labels)))
    np.save(out, fluence)
    return {"seconds": seconds}


def _with_launch_pad(mesh: MeshArrays, axis: int, far: int) -> tuple[Any, Any]:
    """MMC starts a broad beam in empty cells: join the lit side's triangles to one outer point."""
    apex = np.full(3, WIDTH / 2)
    apex[axis] += (2 * far - 1) * 4 * WIDTH
    on_side = np.isclose(mesh.points[mesh.cells, axis], far * WIDTH)
    touching = on_side.sum(axis=1) == 3
    pad = np.where(on_side[touching], mesh.cells[touching], len(mesh.points))
    points, cells = np.vstack([mesh.points, apex]), np.vstack([mesh.cells, pad])
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [0, 1, 3, 2]]
    return points, cells
