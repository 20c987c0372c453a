"""The elements' sizes, the band and "auto" in files of series."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from files.command import write_case

import qpat_fem as qp
from qpat_fem.files.signals import write_arrays

ARRAY = qp.Detectors([[40, 0], [0, 40], [-40, 0]], sampling_rate=10.0, sound_speed=1490.0)
SIZES = "element_width", "element_height", "element_diameter", "element_focus"
TALL = {"element_width": 0.6, "element_height": 12.0, "element_focus": 35.0}


def written(path, **keys):
    values = np.random.default_rng(0).normal(size=(3, 400))
    pulses = [qp.Signals(values, replace(ARRAY, **keys))]
    if path.suffix == ".npz":
        write_arrays(path, [pulses], "mm")
    else:
        qp.write_signals(path, pulses, length_unit="mm")
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.hdf5"])
@pytest.mark.parametrize(
    "keys",
    [
        TALL | {"band": (0.05, 3.0)},
        {"element_height": 4.0, "sound_speed": "auto"},
        {"element_diameter": 3.0, "element_focus": 20.0, "band": (0.1, np.inf)},
        {},
    ],
    ids=str,
)
def test_the_keys_come_back_in_another_unit(keys, name, tmp_path):
    [read] = qp.read_signals(written(tmp_path / name, **keys), length_unit="cm")
    stated = replace(ARRAY, **keys)
    for key in SIZES:
        size = getattr(stated, key)
        assert getattr(read.detectors, key) == pytest.approx(size and size / 10), key
    assert read.detectors.band == pytest.approx(stated.band)
    assert read.detectors.sound_speed == stated.sound_speed


@pytest.mark.parametrize(
    ("keys", "kind", "metres"),
    [(TALL, b"CUBOID", [6e-4, 0.012, 0]), ({"element_diameter": 3.0}, b"CIRCULAR", [0.0015])],
    ids=["cuboid", "circular"],
)
def test_other_readers_of_ipasc_find_the_element_s_outline(keys, kind, metres, tmp_path):
    with h5py.File(written(tmp_path / "a.hdf5", **keys), "a") as file:
        element = file["meta_data_device/detectors/0000000002"]
        assert element["detector_geometry_type"][()] == kind
        assert element["detector_geometry"][()] == pytest.approx(metres)
        file["meta_data_device/detectors"].attrs.clear()
    # Of such a file from elsewhere only a width is taken: the side of a square of that variance.
    [read] = qp.read_signals(tmp_path / "a.hdf5", length_unit="mm")
    width = keys.get("element_width", 1.5 * np.sqrt(3))
    assert [getattr(read.detectors, x) for x in SIZES] == pytest.approx([width, 0, 0, None])


@pytest.mark.parametrize(
    ("stated", "sizes"),
    [
        ({"element_diameter": 2.0}, [0, 0, 2, None]),
        ({"element_height": 0.0}, [0.6, 0, 0, None]),
        ({"element_height": 8.0}, [0.6, 8, 0, 35]),
    ],
    ids=str,
)
def test_a_stated_element_replaces_the_file_s(stated, sizes, tmp_path):
    [read] = qp.read_signals(written(tmp_path / "a.npz", **TALL), length_unit="mm", **stated)
    assert [getattr(read.detectors, x) for x in SIZES] == sizes


@pytest.mark.parametrize(("name", "height"), [("a.npz", 0), ("a.hdf5", 0), ("a.npy", 15)])
def test_series_simulated_without_a_height_do_not_take_the_device_s(name, height, tmp_path):
    """The arrays are those of release 13f946a, whose elements had no height."""
    angles = np.radians(np.linspace(-44.47, 224.47, 256))
    keys = {"positions": 40.5 * np.column_stack([np.cos(angles), np.sin(angles)])}
    keys |= {"sampling_rate": 1.0, "sound_speed": 1490.0, "element_width": 0.635}
    values = np.ones((256, 40))
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", signals=values, waves="spherical", zero=0, **keys)
    qp.write_signals(
        tmp_path / "a.hdf5", [qp.Signals(values, qp.Detectors(**keys))], length_unit="mm"
    )
    case = write_case(
        tmp_path / "case.toml",
        length_unit="mm",
        mesh={"shape": "disk", "diameter": 4.0, "cell_size": 2.0, "length": 4.0},
        medium={"absorption": 0.02, "scattering": 1.0},
        source=[{"device": "invision", "signals": name}],
        detectors={"sound_speed": 1490.0},
        reconstruct={"unknowns": ["absorption"]},
    )
    assert qp.read_case(case).data[0][0].detectors.element_height == height
