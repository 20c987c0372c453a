"""The case file's keys of sound, through every command."""

import re

import numpy as np
import pytest
from files.command import error, images, qpat, summary, write_case

import qpat_fem as qp

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")
ELEMENTS = {"element_width": 0.4, "element_height": 5.0, "element_focus": 9.0}
RESPONSE = {"sampling_rate": 12.0, "centre_frequency": 1.0, "bandwidth": 1.6}
RING = {"arc": {"radius": 10.0, "first": 0.0, "last": 348.75, "count": 32}}
DETECTORS = {"positions": RING, "sound_speed": 1480.0, "band": [0.1, 1.8]} | ELEMENTS | RESPONSE
BEAMS = [
    {"type": "beam", "position": [x, y, 0], "direction": [-x, -y, 0], "aperture": {"diameter": 4.0}}
    for x, y in [(8.0, 0.0), (-4.0, 7.0), (-4.0, -7.0)]
]
LIGHT = BEAMS[0] | {"together": BEAMS[1:]}
SOUND = {"sound_speed": 1570.0, "sound_attenuation": 1.0}
TRUTH = np.full((16, 16), 0.02)
TRUTH[4:7, 7:10], TRUTH[9:11, 4:6] = 0.06, 0.1
PLACE = {"spacing": 0.4, "origin": [-3.2, -3.2]}
BAR = {"shape": "rectangle", "size": [6.4, 6.4], "origin": [-3.2, -3.2], "cells": [8, 8]}
BAR["length"] = 12.0


def case_in(folder, name, sound=SOUND, **changes):
    tables = {"length_unit": "mm", "mesh": BAR, "source": [LIGHT], "output": {"grid": "data"}}
    medium = {"absorption": 0.03, "scattering": 2.0} | sound
    return write_case(folder / f"{name}.toml", **tables | {"medium": medium} | changes)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A bar, whose light falls off along z, as a ring of focused elements hears it."""
    folder = tmp_path_factory.mktemp("scan")
    np.save(folder / "truth.npy", TRUTH)
    keys = SOUND | {"absorption": {"file": "truth.npy"} | PLACE}
    mesh = BAR | {"cells": [16, 16]}
    case = case_in(folder, "true", keys, mesh=mesh, detectors=DETECTORS)
    qpat("simulate", case, "-o", folder / "true", "--no-plots")
    return folder


def heard(scan, name, sound=SOUND, **changes):
    return case_in(scan, name, sound, source=[LIGHT | {"signals": "true/signals.npz"}], **changes)


def test_the_fit_finds_the_tissue_s_speed_and_its_absorption(scan):
    options = {"unknowns": ["absorption"], "basis": "pixels", "noise": 0.005}
    options["uncertain"] = {"tissue_sound_speed": 0.03}
    case = heard(scan, "fit", SOUND | {"sound_speed": 1525.0}, reconstruct=options)
    told = qpat("reconstruct", case, "-o", scan / "fit", "--no-plots").stdout
    found, result = summary(scan / "fit"), qp.read_result(scan / "fit")
    absorption = qp.to_image(result.domain, result.fields["absorption"], qp.Image(TRUTH, **PLACE))
    means = [absorption.values[x == TRUTH].mean() for x in (0.02, 0.06, 0.1)]
    speed = 1525 * found["factors"]["tissue_sound_speed"]["mean"]
    print(f"{speed:.0f} for 1570 m/s; absorption {np.round(means, 4)}; {found['explained']:.1%}")
    # In so small a body, 1% of the speed moves a wave by a thirtieth of the shortest wavelength.
    assert speed == pytest.approx(1570, rel=0.01)
    assert "in the tissue on average" in told
    assert means == pytest.approx([0.02, 0.06, 0.1], rel=0.1)
    assert found["explained"] > 0.99


def test_the_check_tells_the_elements_the_band_and_the_focused_speed(scan):
    options = {"unknowns": ["absorption"]}
    case = heard(scan, "check", detectors={"sound_speed": "auto"}, reconstruct=options)
    told = qpat("check", case, "--no-plots").stdout
    assert "0.4 mm wide and 5 high, curved with a radius of 9" in told
    assert "0.1 to 1.8 MHz" in told
    assert "in the tissue at 1570 m/s" in told
    assert float(re.findall(r"at (\S+) m/s as focused", told)[0]) == pytest.approx(1480, rel=0.005)


def test_the_image_takes_the_tissue_s_sound_within_a_mesh_or_its_own_outline(scan):
    def imaged(name, sound, **changes):
        view = {"size": [8.0, 8.0], "origin": [-4.0, -4.0], "pixel_size": 0.4}
        case = heard(scan, name, sound, image=view, **changes)
        told = qpat("image", case, "-o", scan / name, "--no-plots").stdout
        return told, images(scan / name)["pressure"].squeeze(), summary(scan / name)

    meshed, outlined = imaged("meshed", SOUND), imaged("outlined", SOUND, mesh=None)
    water = imaged("water", {}, mesh=None)
    assert ["proposed outline." in x[0] for x in (meshed, outlined)] == [False, True]
    assert meshed[2]["tissue_sound_speed"] == pytest.approx(1570)
    assert "tissue_sound_speed" not in water[2]
    left = [1 - x[2]["explained"] for x in (meshed, outlined, water)]
    assert max(left[:2]) < 0.7 * left[2]
    assert error(outlined[1], meshed[1]) < 0.15


@pytest.mark.parametrize("form", ["number", "regions", "map"])
def test_a_line_hears_each_form_of_the_medium_s_sound(form, tmp_path):
    """The same from Python, with the positions and the medium spelt out, is the reference."""
    labels = np.repeat([1, 2], 6).reshape(4, 3)
    speeds, losses = ([1580.0] * 2, [2.0] * 2) if form == "number" else ([1450, 1600], [0.5, 4.0])
    np.save(tmp_path / "labels.npy", labels)
    keys, fields = {}, {}
    for key, pair in {"sound_speed": speeds, "sound_attenuation": losses}.items():
        np.save(tmp_path / f"{key}.npy", np.take(pair, labels - 1))
        keys[key] = {
            "number": pair[0],
            "regions": {"regions": {"near": pair[0], "far": pair[1]}},
            "map": {"file": f"{key}.npy", "spacing": 1.0},
        }[form]
        fields[key] = lambda x, pair=pair: np.where(x[0] < 2, *pair)
    line = {"positions": {"line": {"pitch": 1.5, "count": 4}}, "shift": [2.0, -6.0]}
    case = case_in(
        tmp_path,
        "line",
        keys,
        mesh={"file": "labels.npy", "spacing": 1.0, "region_names": {"near": 1, "far": 2}},
        source=[{"type": "diffuse", "boundary": "all"}],
        detectors=line | {"sound_speed": 1480.0, "samples": 100} | ELEMENTS | RESPONSE,
    )
    qpat("simulate", case, "-o", tmp_path / "line", "--no-plots")
    [found] = qp.read_signals(tmp_path / "line" / "signals.npz", length_unit="mm")
    points = [[x, -6] for x in (-0.25, 1.25, 2.75, 4.25)]
    array = qp.Detectors(points, sound_speed=1480.0, samples=100, **ELEMENTS | RESPONSE)
    light = qp.read_case(case).simulate()
    expected, in_water = (
        qp.record(light.domain, light.pressure[0][0], array, medium=x).values
        for x in (qp.Medium(scattering=0.0, **fields), None)
    )
    assert error(found.values, expected) < 0.01
    assert error(in_water, expected) > 0.1


def test_round_elements_hear_a_volume(tmp_path):
    keys = {"element_diameter": 3.0, "element_focus": 8.0, "sound_speed": 1480.0} | RESPONSE
    points = [[9, 1, 1], [1, 9, 1], [1, 1, 9]]
    case = case_in(
        tmp_path,
        "volume",
        mesh={"shape": "box", "size": [2.0] * 3, "cells": [2] * 3},
        source=[{"type": "diffuse", "boundary": "all"}],
        detectors={"positions": points} | keys,
    )
    assert (
        "round, 3 mm across, curved with a radius of 8" in qpat("check", case, "--no-plots").stdout
    )
    qpat("simulate", case, "-o", tmp_path / "volume", "--no-plots")
    [found] = qp.read_signals(tmp_path / "volume" / "signals.npz", length_unit="mm")
    light, medium = qp.read_case(case).simulate(), qp.Medium(scattering=0.0, **SOUND)
    array = qp.Detectors(points, **keys)
    expected = qp.record(light.domain, light.pressure[0][0], array, medium=medium)
    assert error(found.values, expected.values) < 1e-3


@pytest.mark.parametrize("command", ["simulate", "check"])
@pytest.mark.parametrize(
    ("detectors", "sound", "words"),
    [
        ({"element_height": -5.0}, {}, "element_height must not be negative"),
        ({"element_focus": 2.0}, {}, "element_focus is a radius"),
        ({"element_diameter": 2.0}, {}, "round or rectangular"),
        (
            {"element_diameter": 2.0, "element_width": 0.0, "element_height": 0.0},
            {},
            "element_diameter is for elements that hear a volume",
        ),
        ({"band": [3.0, 1.0]}, {}, "band needs"),
        ({"band": [1.0]}, {}, "detectors.band"),
        ({"sound_speed": "automatic"}, {}, "detectors.sound_speed"),
        ({"sound_speed": "auto"}, {}, "cannot be simulated"),
        ({"positions": {"line": {"pitch": 0.0, "count": 4}}}, {}, "positions.line.pitch"),
        ({}, {"sound_speed": 1.54}, "sound_speed is in m/s"),
        ({}, {"sound_attenuation": 80.0}, "sound_attenuation is in dB per cm and MHz"),
        ({}, {"sound_attenuation": -1.0}, "sound_attenuation"),
    ],
    ids=str,
)
def test_bad_values_are_refused_by_name_before_any_light_is_solved(
    detectors, sound, words, command, tmp_path
):
    mesh = {"shape": "rectangle", "size": [2.0, 2.0], "cells": [1, 1]}
    source = [{"type": "diffuse", "boundary": "all"}]
    case = case_in(
        tmp_path, "bad", sound, mesh=mesh, source=source, detectors=DETECTORS | detectors
    )
    refusal = qpat(command, case, "-o", tmp_path / "bad", "--no-plots", status=2)
    assert words in refusal.stderr
    assert "Simulating" not in refusal.stdout
