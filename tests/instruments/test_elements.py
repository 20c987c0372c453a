"""Elements with a height, a focus or a round face, against direct sums over their surfaces."""

from dataclasses import replace

import numpy as np
import pytest
from instruments.direct_sums import (
    SOUND,
    SQUARE,
    balls,
    blob,
    column,
    error,
    face,
    midpoints,
    ring,
    times_of,
)

import qpat_fem as qp
from qpat_fem.instruments.acoustics.elevation import Profiles
from qpat_fem.instruments.acoustics.scene import Scene
from qpat_fem.instruments.acoustics.waves import Waves

WIDTH = 0.25
# The ends of the line hear at 35 degrees from their axes, where a curved face is only approximated.
OBLIQUE = 0.03
TALL = {"element_width": 0.5, "element_height": 6.0, "samples": 260}


def tall_array(kind, focus):
    """The detectors, and some of them with the directions of their widths and of their faces."""
    if kind != "line":
        array = ring(12, 12.0, element_focus=focus, **TALL)
        array = array if kind == "ring" else replace(array, positions=array.positions[:8])
        inward = -array.positions / 12
        return array, [(k, np.cross(inward[k], [0, 0, 1]), inward[k]) for k in (0, 4, 7)]
    points = np.column_stack([midpoints(5, 10), np.full(5, -10)])
    array = qp.Detectors(points, element_focus=focus, **SOUND | TALL)
    return array, [(k, [1, 0, 0], [0, 1, 0]) for k in (0, 2, 4)]


def summed(signals, frames, sources):
    faces = (face(signals.detectors, *x) for x in frames)
    exact = [balls(*sources, WIDTH, x, times_of(signals)) for x in faces]
    return signals.values[[x[0] for x in frames]], np.array(exact)


@pytest.mark.parametrize("focus", [None, 11.0])
@pytest.mark.parametrize("kind", ["ring", "arc", "line"])
def test_tall_elements_hear_an_endless_column(kind, focus):
    array, frames = tall_array(kind, focus)
    image, sources = blob([1.5, -1], WIDTH, 0.1), column([1.5, -1], np.ones_like, WIDTH, 24)
    found, exact = summed(qp.record(SQUARE, image, array), frames, sources)
    print(f"endless column, {kind}, focus {focus}: {error(found, exact):.2%}")
    assert error(found, exact) < (OBLIQUE if kind == "line" and focus else 0.005)


@pytest.mark.parametrize("focus", [None, 11.0])
@pytest.mark.parametrize("kind", ["ring", "line"])
def test_tall_elements_hear_two_columns_with_profiles_of_their_own(kind, focus):
    """One is short and off the plane, so that the focus decides how it sounds."""
    array, frames = tall_array(kind, focus)
    image, heights = blob([1.5, -1], WIDTH, 0.1), np.linspace(-8, 8, 161)
    lengths, middles = np.array([[2.0], [0.5]]), np.array([[0.0], [1.0]])

    def shapes(z, lengths):
        return np.exp(-(((z - middles) / lengths) ** 2) / 2) / lengths

    profiles = Profiles(heights, shapes(heights, lengths))
    scene = Scene(array, image, np.arange(image.values.size), "mm", None, profiles)
    pixels = np.outer([1, 0.7], image.values.ravel())
    [series] = Waves(scene, slice(0, len(array)), np.arange(array.samples)).apply(pixels[None])
    # The balls widen each profile by their own width.
    narrower = np.sqrt(lengths**2 - WIDTH**2)
    sources = column([1.5, -1], lambda z: [1, 0.7] @ shapes(z, narrower), WIDTH, 8)
    found, exact = summed(qp.Signals(series, array), frames, sources)
    print(f"two profiles, {kind}, focus {focus}: {error(found, exact):.2%}")
    assert error(found, exact) < (OBLIQUE if kind == "line" and focus else 0.005)
    other = qp.Signals(series, replace(array, element_focus=None if focus else 11.0))
    assert error(found, summed(other, frames, sources)[1]) > 0.3


def test_a_slice_s_field_is_heard_with_its_fall_along_z():
    """The same pressure on voxels goes through the patches, which the next test verifies."""
    body = qp.extrude(qp.Domain.box([2, 2], [2, 2], length_unit="mm"), 6.0)
    light = qp.BeamSource([-3, 1, 0.5], [1, 0, 0], aperture=qp.Aperture(diameter=1.5))
    with pytest.warns(qp.AccuracyWarning):
        [[pressure]] = (
            qp.Experiment(body, [light], ordinates=6)
            .simulate(qp.Medium(absorption=0.1, scattering=1.0))
            .pressure
        )
    keys = TALL | {"element_focus": 11.0, "centre_frequency": 1.0, "bandwidth": 1.0}
    array = ring(5, 12.0, **keys)
    voxels = qp.to_image(body, pressure, qp.Image(np.zeros((16, 16, 48)), 0.125, [0, 0, -3]))
    found, exact = (qp.record(body, x, array, pixel_size=0.125).values for x in (pressure, voxels))
    print(f"a slice's field against its voxels: {error(found, exact):.2%}")
    assert error(found, exact) < 0.03


@pytest.mark.parametrize(
    "element",
    [
        {"element_diameter": 3.0},
        {"element_diameter": 5.0, "element_focus": 10.0},
        {"element_width": 1.0, "element_height": 4.0},
        {"element_width": 1.0, "element_height": 6.0, "element_focus": 10.0},
    ],
    ids=str,
)
def test_elements_hear_a_ball_in_a_volume(element):
    """The ball lies off the plane of the ring."""
    array, centre = ring(12, 12.0, samples=260, **element), [1.5, -1, 0.8]
    frames = tall_array("ring", None)[1]
    signals = qp.record(SQUARE, blob(centre, WIDTH, 0.1), array)
    found, exact = summed(signals, frames, ([centre], [1]))
    print(f"ball, {element}: {error(found, exact):.2%}")
    assert error(found, exact) < 0.01
    at_centres = [
        balls([centre], [1], WIDTH, array.positions[[k]], times_of(signals)) for k, *_ in frames
    ]
    assert error(np.array(at_centres), exact) > 0.2


@pytest.mark.parametrize("kind", ["plane", "bowl"])
def test_the_elements_of_a_surface_face_along_its_normal(kind):
    x, y = (x.ravel() for x in np.meshgrid(midpoints(7, 14), midpoints(7, 14)))
    z = -np.sqrt(144 - x**2 - y**2) if kind == "bowl" else np.full(49, -10.0)
    keys = {"element_diameter": 2.0, "element_focus": 8.0, "samples": 220}
    array, centre = qp.Detectors(np.column_stack([x, y, z]), **SOUND | keys), [2, -1, 0.5]
    frames = []
    for k in (16, 24, 33):
        facing = -array.positions[k] / 12 if kind == "bowl" else np.array([0, 0, 1.0])
        along = np.cross(facing, [0, 1, 0])
        frames.append((k, along / np.linalg.norm(along), facing))
    found, exact = summed(
        qp.record(SQUARE, blob(centre, WIDTH, 0.125), array), frames, ([centre], [1])
    )
    print(f"ball, round elements on a {kind}: {error(found, exact):.2%}")
    assert error(found, exact) < 0.01


@pytest.mark.parametrize(
    "element", [{"element_height": 6.0, "element_focus": 11.0}, {}, {"thickness": 1.0}], ids=str
)
def test_the_series_do_not_depend_on_the_pixel_size(element):
    """The pressure is uniform in a bar, which all these pixels fill exactly."""
    body = qp.extrude(qp.Domain.box([2, 2], [1, 1], length_unit="mm"), 5.0)
    array = ring(5, 12.0, centre_frequency=1.0, bandwidth=1.0, samples=240, **element)
    fine, *others = (qp.record(body, 1.0, array, pixel_size=x).values for x in (0.05, 0.2, 0.4))
    errors = [error(x, fine) for x in others]
    print(f"pixels of 0.2 and 0.4 mm against 0.05, {element}: {errors[0]:.2%}, {errors[1]:.2%}")
    assert max(errors) < 0.02


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"element_height": -1.0}, "element_height must not be negative"),
        ({"element_diameter": np.nan}, "element_diameter must not be negative"),
        ({"element_diameter": 1.0, "element_width": 1.0}, "round or rectangular"),
        ({"element_focus": 10.0}, "element_focus needs an element_height"),
        ({"element_height": 6.0, "element_focus": 3.0}, "element_focus is a radius"),
        ({"element_diameter": 1.0}, "element_diameter is for elements that hear a volume"),
        ({"sound_speed": "auto"}, "cannot be simulated"),
        ({"sound_speed": "water"}, 'sound_speed is a number in m/s or "auto"'),
    ],
    ids=str,
)
def test_bad_detectors_are_refused_by_name(keys, message):
    with pytest.raises(qp.InputError, match=message):
        qp.record(SQUARE, blob([0, 0], WIDTH, 0.25), ring(4, 12.0, **keys))


def test_tall_elements_at_several_heights_are_refused_for_a_slice():
    array = qp.Detectors([[9, 0, 0], [9, 0, 1]], element_height=2.0, **SOUND)
    with pytest.raises(qp.InputError, match="all lie at the same z"):
        qp.record(SQUARE, blob([0, 0], WIDTH, 0.25), array)
