"""Recover blood oxygenation in 3D, beside linear unmixing of the same images.

    mpirun -n 2 python demos/oxygenation.py [MESH] [-o DIR]

The data are the pressure in each cell, simulated on the mesh with every edge halved, with noise.
Scattering, water and fat are known. Both haemoglobins are unknown in every cell and start from
uniform values, so the reconstruction knows nothing of the vessels but the shape of the cells.
"""

import argparse
import json
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from mpi4py import MPI

import matplotlib
import numpy as np
import pyvista
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import qpat_fem as qp
from qpat_fem.base.arrays import Floats
from qpat_fem.geometry.mesh_arrays import MeshArrays
from qpat_fem.model.fields import cell_values
from qpat_fem.plotting.panels import Panel, Scale
from qpat_fem.plotting.scenes import RenderError, Studio

BREAST = Path(__file__).parents[1] / "meshes" / "breast.msh"
NOISE = 0.02
#: HbO2 and Hb in µM. Blood has 150 g/L of haemoglobin. Fat and gland are those of DigiBreast
#: (Deng, Brooks, Boas, Lundqvist and Fang, 2015), and any other region counts as fat.
HAEMOGLOBIN = {
    "fat": (13.83, 4.81),
    "gland": (18.96, 6.47),
    "artery": (0.97 * 2300, 0.03 * 2300),
    "vein": (0.65 * 2300, 0.35 * 2300),
}
GUESS = 15.0, 15.0
NAMES = "HbO2", "Hb"
VESSELS = "artery", "vein"


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def everywhere(domain: qp.Domain, per_cell: Any) -> Any:
    """All cells' values on every rank, in the order of the mesh file."""
    return domain.comm.bcast(domain.gather(per_cell))


def anatomy(domain: qp.Domain, regions: dict[str, str]) -> Any:
    """Each cell's tissue. A vessel that the mesh does not tag is drawn along its longest axis."""
    tissues = np.full(domain.cell_count, "fat", object)
    tagged = domain.regions()
    if "gland" in tagged:
        tissues[everywhere(domain, domain.region_cells("gland"))] = "gland"
    centres, widths = (everywhere(domain, x) for x in (domain.cells.centres, domain.cells.widths))
    across = np.argsort(domain.high - domain.low)[:2]
    for vessel, place in zip(VESSELS, (0.35, 0.65), strict=True):
        if regions[vessel] is not None or vessel in tagged:
            inside = everywhere(domain, domain.region_cells(regions[vessel] or vessel))
        else:
            say(f"The mesh has no region {vessel!r}, so one is drawn in.")
            axis = np.quantile(centres[:, across], place, axis=0)
            distances = np.linalg.norm(centres[:, across] - axis, axis=1)
            inside = distances <= max(1.5, 0.6 * np.median(widths), distances.min())
        tissues[inside] = vessel
    return tissues


def breast_tissue(oxygenated: Any, reduced: Any) -> qp.Medium:
    amounts = {"HbO2": oxygenated, "Hb": reduced, "water": 0.3, "fat": 0.6}
    return qp.Medium(
        chromophores={n: qp.Chromophore(x, qp.absorption_spectrum(n)) for n, x in amounts.items()},
        reduced_scattering=0.851,
        scattering_spectrum=qp.power_law(0.96, 690),
        anisotropy=0.9,
        refractive_index=1.37,
        gruneisen=0.2,
    )


def experiment(domain: qp.Domain, wavelengths: list[float], **options: Any) -> qp.Experiment:
    """One pulse of the same energy at each wavelength, all over the skin."""
    source = qp.DiffuseSource("skin" if "skin" in domain.patches() else "all")
    return qp.Experiment(domain, [source], wavelengths=wavelengths, **options)


def measure(domain: qp.Domain, truth: Floats, wavelengths: list[float]) -> Floats:
    """The noisy mean pressure, (wavelengths, cells), from a mesh with eight times the cells."""
    fine = domain.refined()
    # The eight children of a cell are adjacent, and equal in volume.
    medium = breast_tissue(*np.repeat(truth, 8, axis=1))
    [pressures] = experiment(fine, wavelengths, tolerance=1e-5).simulate(medium).pressure
    children = [everywhere(fine, cell_values(fine, x, "pressure")) for x in pressures]
    clean = np.reshape(children, (len(wavelengths), -1, 8)).mean(axis=2)
    return clean * np.random.default_rng(0).normal(1, NOISE, clean.shape)


def unmix(images: Floats, wavelengths: list[float]) -> Floats:
    """The saturation if the pressure (wavelengths, cells) had the spectrum of the absorption."""
    spectra = np.column_stack([qp.absorption_spectrum(name)(wavelengths) for name in NAMES])
    amounts = (np.linalg.pinv(spectra) @ images).clip(min=0)
    return amounts[0] / amounts.sum(axis=0)


def score(found: Floats, true: Floats, volumes: Floats) -> dict[str, float]:
    """The mean of a saturation over some cells, and the root mean square of its error."""
    return {
        "mean": np.average(found, weights=volumes),
        "error": np.sqrt(np.average((found - true) ** 2, weights=volumes)),
    }


def isosurface(mesh: MeshArrays, amount: Floats, shades: Floats, colours: Any) -> Any:
    """Where the haemoglobin is a third of its highest values, coloured by the cells' shades."""
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: mesh.cells}, mesh.points)
    # A point on a vessel's wall takes the colour of the blood, not of the many cells around it.
    grid.cell_data.update({"amount": amount, "weight": amount**2, "weighted": amount**2 * shades})
    grid = grid.cell_data_to_point_data()
    surface = grid.contour([grid["amount"].max() / 3], scalars="amount")
    with pyvista.vtk_verbosity("error"), closing(pyvista.Plotter(off_screen=True)) as plotter:
        plotter.window_size = 520, 520
        skin = grid.extract_surface(algorithm="dataset_surface")
        plotter.add_mesh(skin, color="lightgrey", opacity=0.2)
        if surface.n_cells:
            surface["shade"] = surface["weighted"] / surface["weight"]
            style = {"cmap": colours, "clim": (0, 1), "ambient": 0.3, "show_scalar_bar": False}
            plotter.add_mesh(surface, scalars="shade", **style)
        plotter.view_vector((0.5, -0.8, 1.7))
        plotter.camera.zoom(1.35)
        return plotter.screenshot(return_img=True)


def draw(mesh: MeshArrays, panels: list[tuple[Panel, Floats]], vessels: Any, path: Path) -> None:
    """A column for each field: two slices through the vessels, and its isosurface."""
    centres = mesh.points[mesh.cells[vessels]].mean(axis=1)
    counts, edges = np.histogram(centres[:, 1], 25)
    through = np.median(centres[np.digitize(centres[:, 1], edges[1:-1]) == counts.argmax()], axis=0)
    figure = Figure(figsize=(13, 9), layout="constrained")
    grid = figure.subplots(3, len(panels), height_ratios=[2.6, 4, 3.6])
    with closing(Studio(mesh, "mm")) as studio:
        for (panel, _), axes in zip(panels, grid.T, strict=True):
            shades = panel.scale.shades(panel.values)
            for up, ax, title in zip((2, 1), axes, (panel.title + "\n", ""), strict=False):
                picture, extent = studio.section(
                    shades, panel.scale.colours, (0, up), through, False
                )
                ax.imshow(picture, extent=extent)
                ax.set(xlabel="x (mm)", ylabel=f"{'xyz'[up]} (mm)")
                ax.set(xlim=(studio.low[0], studio.high[0]), ylim=(studio.low[up], studio.high[up]))
                ax.set_title(f"{title}{'xyz'[3 - up]} = {through[3 - up]:.1f} mm")
    for (panel, amount), ax in zip(panels, grid[2], strict=True):
        ax.imshow(isosurface(mesh, amount, panel.scale.shades(panel.values), panel.scale.colours))
        ax.set_axis_off()
    for scale in dict.fromkeys(panel.scale for panel, _ in panels):
        below = grid[2, [panel.scale is scale for panel, _ in panels]]
        bar = ScalarMappable(scale.norm, scale.colours)
        figure.colorbar(bar, ax=below, label=scale.label, location="bottom", aspect=15 * len(below))
    figure.savefig(path, dpi=90)


def report(
    saturations: dict[str, Floats],
    tissues: Any,
    volumes: Floats,
    seconds: dict[str, float],
    path: Path,
) -> None:
    scores: dict[str, Any] = {}
    say("\nMean oxygen saturation in %, with the rms error of the cells in points:")
    say(" " * 8 + "".join(f"{name:>18}" for name in saturations))
    for tissue in np.unique(tissues):
        own = tissues == tissue
        row = scores[tissue] = {
            name: score(x[own], saturations["truth"][own], volumes[own])
            for name, x in saturations.items()
        }
        say(f"{tissue:8}" + "".join(f"{x['mean']:11.1f} ({x['error']:4.1f})" for x in row.values()))
    path.write_text(json.dumps({"format": 1, "seconds": seconds, "saturation": scores}, indent=2))


def show(mesh: Any, saturations: dict[str, Floats], amounts: Any, vessels: Any, path: Path) -> None:
    true, found = amounts
    percent = Scale("oxygen saturation (%)", Normalize(50, 100), matplotlib.colormaps["RdYlBu_r"])
    micromolar = Scale.over("total haemoglobin (µM)", [found], log=True)
    panels = [
        (Panel(name, x, percent), true if name == "truth" else found)
        for name, x in saturations.items()
    ]
    try:
        draw(mesh, [*panels, (Panel("reconstruction", found, micromolar), found)], vessels, path)
        say(f"\nThe figure is {path}.")
    except RenderError as error:
        say(f"\nNo figure was drawn. {error}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mesh", nargs="?", type=Path, default=BREAST, help="of tetrahedra")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/oxygenation"))
    parser.add_argument("--unit", default="mm", help="of the mesh's coordinates")
    for vessel in VESSELS:
        parser.add_argument(f"--{vessel}", metavar="REGION", help=f"if it is not named {vessel}")
    parser.add_argument("--wavelengths", nargs="+", type=float, default=[700, 760, 800, 850])
    arguments = parser.parse_args()
    wavelengths, begun = arguments.wavelengths, time.perf_counter()

    # Each group of ranks holds the whole mesh and solves for its own wavelengths.
    groups = int(np.gcd(MPI.COMM_WORLD.size, len(wavelengths)))
    domain = qp.read_domain(
        arguments.mesh, length_unit="mm", file_unit=arguments.unit, groups=groups
    )
    if domain.dim != 3:
        raise qp.InputError(f"{arguments.mesh} is a plane mesh. This demo needs tetrahedra.")
    tissues = anatomy(domain, vars(arguments))
    truth = np.array([HAEMOGLOBIN[tissue] for tissue in tissues]).T
    data = measure(domain, truth, wavelengths)
    seconds = {"data": time.perf_counter() - begun}
    say(f"Simulated the images on {8 * domain.cell_count:,} cells in {seconds['data']:.0f} s.")

    result = qp.reconstruct(
        experiment(domain, wavelengths),
        [list(data)],
        breast_tissue(*GUESS),
        unknowns=NAMES,
        noise=NOISE,
        tolerance=1e-2,
        callback=lambda step: say(f"iteration {step.iteration}: misfit {step.misfit[-1]:.3g}"),
    )
    seconds["reconstruction"] = result.seconds
    say(f"Reconstructed on {domain.cell_count:,} cells in {result.seconds:.0f} s.")
    qp.write_result(result, arguments.output, overwrite=True)

    found = {n: everywhere(domain, cell_values(domain, x, n)) for n, x in result.fields.items()}
    saturations = {
        "truth": 100 * truth[0] / truth.sum(axis=0),
        "reconstruction": 100 * found["oxygen_saturation"],
        "linear unmixing": 100 * unmix(data, wavelengths),
    }
    amounts = truth.sum(axis=0), found["total_haemoglobin"]
    mesh, volumes = domain.arrays(), everywhere(domain, domain.cells.volumes)
    if MPI.COMM_WORLD.rank == 0:
        report(saturations, tissues, volumes, seconds, arguments.output / "oxygenation.json")
        show(
            mesh,
            saturations,
            amounts,
            np.isin(tissues, VESSELS),
            arguments.output / "oxygenation.png",
        )


if __name__ == "__main__":
    main()
