"""What holds for the stored folders of every release."""

import json

import meshio
import numpy as np
from files.command import error, images, summary
from numpy.testing import assert_allclose

import qpat_fem as qp

# A release may discretise the light in another way, which moves it by 1 to 3% on meshes as coarse
# as those of 13f946a's cases.
LIGHT = 0.04
# A fit also moves with the first guess, the optimiser's steps and the default prior.
FITTED = 0.05
GEOMETRY = {"origin", "spacing", "orientation", "wavelengths", "slab_thickness"}


def arrays(path):
    with np.load(path) as file:
        return dict(file)


def fields_of(folder):
    return {
        key: values
        for key, values in images(folder).items()
        if key not in {*GEOMETRY, "format", "length_unit"}
    }


def saved_state(checkpoint):
    return json.loads(str(arrays(checkpoint)["state"]))


def assert_close(found, expected, tolerance, name=""):
    """The same entries are NaN, and the others agree in their norm."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    assert found.shape == expected.shape, name
    known = ~np.isnan(expected)
    assert (np.isnan(found) != known).all(), name
    assert error(found[known], expected[known]) < tolerance, name


def assert_interval(interval, truth):
    """It is ordered and of some use, and it misses the truth by no more than a fit may move."""
    low, mean, high = (interval[key] for key in ("low", "mean", "high"))
    assert low <= mean <= high
    assert 0 < high - low < 2 * truth
    assert low - FITTED * truth < truth < high + FITTED * truth


def assert_same_layout(folder, released, facts):
    """Every file, entry and field is still written, on the same pixels and with these ``facts``."""
    assert {x.name for x in released.iterdir()} <= {x.name for x in folder.iterdir()}

    found, expected = images(folder), images(released)
    assert found["length_unit"] == expected["length_unit"]
    for key in GEOMETRY & expected.keys():
        assert_allclose(found[key], expected[key], atol=1e-9, err_msg=key)
    for key, values in fields_of(released).items():
        assert found[key].shape == values.shape, key

    found, expected = summary(folder), summary(released)
    assert expected.keys() <= found.keys()
    for key in expected.keys() & facts:
        assert found[key] == expected[key], key
    assert expected.get("units", {}).items() <= found.get("units", {}).items()

    for path in released.glob("*.vtu"):
        found, expected = (meshio.read(x).cell_data for x in (folder / path.name, path))
        assert expected.keys() <= found.keys()


def assert_opens_whole(folder, *, refined=False):
    """The images of a ``refined`` simulation are from another mesh than the one that is stored."""
    result, written = qp.read_result(folder), summary(folder)
    assert {key: result.summary[key] for key in written} == written
    domain = result.domain
    assert (domain.cell_count, domain.length_unit) == (written["cells"], written["length_unit"])
    assert domain.regions() == written.get("region_numbers", written["regions"])

    def pixels(item, like):
        if isinstance(item, list | tuple):
            return [pixels(part, like) for part in item]
        return qp.to_image(domain, item, like).values

    stored, simulation = images(folder), written["kind"] == "simulation"
    read = {"fluence": result.fluence, "pressure": result.pressure} if simulation else result.fields
    assert read.keys() == fields_of(folder).keys()
    for key, item in () if refined else read.items():
        like = qp.Image(
            np.zeros(stored[key].shape[-len(stored["spacing"]) :]),
            stored["spacing"],
            stored["origin"],
            orientation=stored["orientation"],
            thickness=stored["slab_thickness"].item() if "slab_thickness" in stored else None,
        )
        assert_allclose(pixels(item, like), stored[key], rtol=1e-6, err_msg=key)

    stacks = read if simulation else {"data": result.pressure}
    named = {
        f"{quantity}_source{i}_wavelength{j}": item
        for quantity, rows in stacks.items()
        for i, row in enumerate(rows, start=1)
        for j, item in enumerate(row, start=1)
    }
    assert len(named) == len(stacks) * written["sources"] * len(written["wavelengths"] or [None])
    if (folder / "pixels.npz").exists():
        _assert_pixel_by_pixel(named | result.fields, arrays(folder / "pixels.npz"))
    else:
        _assert_cell_by_cell(named | result.fields, meshio.read(folder / "fields.vtu"), domain.dim)


def _assert_pixel_by_pixel(named, stored):
    assert named.keys() == set(stored["names"])
    for key, values in zip(stored["names"], stored["values"], strict=True):
        np.testing.assert_array_equal(named[key].values, values, err_msg=key)
        for name in stored.keys() & {"spacing", "origin", "orientation", "thickness"}:
            assert_allclose(getattr(named[key], name), stored[name], err_msg=name)


def _assert_cell_by_cell(named, mesh, dim):
    centres = mesh.points[mesh.cells[0].data].mean(axis=1)[:, :dim]
    for key, function in named.items():
        space = function.function_space
        cells = space.dofmap.list
        places = space.tabulate_dof_coordinates()[cells].mean(axis=1)[:, None, :dim]
        values = mesh.cell_data[key][0][np.linalg.norm(places - centres, axis=2).argmin(axis=1)]
        assert_allclose(function.x.array[cells].mean(axis=1), values, rtol=1e-6, err_msg=key)


def assert_resumed(folder, state, rise):
    """The run went on from this state, and its next step added under ``rise`` to the misfit."""
    resumed, history = summary(folder), state["misfit"]
    assert resumed["resumed_after"] == state["iteration"]
    assert resumed["misfit"][: len(history)] == history
    assert resumed["misfit"][len(history)] < history[-1] + rise
    assert not (folder / "checkpoint.npz").exists()


def assert_drawn(folder, figures):
    for figure in figures:
        assert (folder / f"{figure}.png").read_bytes().startswith(b"\x89PNG")
