import numpy as np
import pytest
from files.command import qpat, summary, write_case
from matplotlib import colormaps
from matplotlib.image import imread

import qpat_fem as qp
from qpat_fem.files.output.record import Record
from qpat_fem.geometry.mesh_arrays import box_arrays
from qpat_fem.plotting import results, scenes


def reconstruction(size, cells, field, converged=True):
    """A made-up result whose absorption is a function of the cell centres."""
    mesh = box_arrays(size, cells)
    values = field(mesh.points[mesh.cells].mean(axis=1).T)
    described = {"kind": "reconstruction", "length_unit": "mm", "converged": converged}
    described |= {"units": {"absorption": "1/mm"}, "misfit": [], "sources": 2, "wavelengths": [800]}
    data = {"data_source1_wavelength1": values, "data_source2_wavelength1": 10 * values}
    return Record(described, mesh, {"absorption": values} | data)


def colour_at(axes, x, y):
    (image,) = axes.images
    left, right, bottom, top = image.get_extent()
    pixels = np.asarray(image.get_array())
    row, column = (top - y) / (top - bottom), (x - left) / (right - left)
    return pixels[int(row * pixels.shape[0]), int(column * pixels.shape[1]), :3] / 255


def shade(colours, share):
    return pytest.approx(colormaps[colours](float(share))[:3], abs=0.02)


def test_values_are_drawn_in_their_place_on_a_shared_scale():
    def corner(x):
        return np.where(x[0] < 1, np.nan, np.where((x[0] > 3) & (x[1] > 1), 10.0, 1.0))

    drawn = results.figures(reconstruction([4, 2], [4, 2], corner, converged=False))
    assert "NOT CONVERGED" in drawn["reconstruction"].get_suptitle()
    panel, bar = drawn["reconstruction"].axes
    assert (panel.get_xlabel(), bar.get_ylabel()) == ("x (mm)", "absorption (1/mm)")
    assert colour_at(panel, 3.05, 1.05) == shade("viridis", 1)
    assert colour_at(panel, 2.95, 1.05) == shade("viridis", 0)
    assert colour_at(panel, 3.05, 0.95) == shade("viridis", 0)
    assert np.ptp(colour_at(panel, 0.5, 1)) == 0
    first, second, bar = drawn["data"].axes
    assert (second.get_title(), bar.get_ylabel()) == ("source 2, 800 nm", "pressure (energy/mm²)")
    assert colour_at(first, 3.5, 1.5) == shade("inferno", 0.5)
    assert colour_at(second, 1.5, 0.5) == shade("inferno", 0.5)


def test_slices_of_a_volume_pass_through_what_stands_out():
    def spot(x):
        return 1.0 + (np.abs(x.T - [4.5, 0.5, 2.5]) < 0.5).all(axis=1)

    figure = results.figures(reconstruction([6, 4, 3], [6, 4, 3], spot))["reconstruction"]
    for axes, place in zip(figure.axes, [(4.5, 0.5), (4.5, 2.5), (0.5, 2.5)], strict=False):
        assert colour_at(axes, *place) == shade("viridis", 1)
        assert colour_at(axes, 2, 1.5) == shade("viridis", 0)
    assert figure.axes[3].get_title().startswith("isosurfaces")
    assert (
        np.ptp(np.asarray(figure.axes[3].images[0].get_array()), axis=2).max() > 30
    )  # Not only greys.


def test_a_result_is_saved_where_nothing_can_be_drawn_and_drawn_later(tmp_path, monkeypatch):
    case, folder = write_case(tmp_path / "case.toml"), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(scenes, "can_render", lambda: False)
        assert "apt install" in qpat("simulate", case, "-o", folder).stderr
        assert summary(folder)["converged"]
        qpat("plot", folder, status=1)
        with pytest.warns(UserWarning, match="no figures"):
            assert qp.plot(folder, folder) == []
    assert not list(folder.glob("*.png"))
    qpat("plot", folder)
    assert imread(folder / "fluence.png").std() > 0.1
    assert qp.plot(folder, tmp_path / "one.png") == [tmp_path / "one.png"]
    assert (imread(tmp_path / "one.png") == imread(folder / "pressure.png")).all()


def test_a_name_is_not_read_as_a_formula(tmp_path):
    made, name = reconstruction([2, 2], [2, 2], lambda x: 1 + x[0]), "dye $5^$"
    made.summary["units"], made.fields[name] = {name: ""}, made.fields["absorption"]
    figure = results.figures(made)["reconstruction"]
    figure.savefig(tmp_path / "a.png")
    assert figure.axes[0].get_title() == name
