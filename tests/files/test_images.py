import pickle
from pathlib import Path

import numpy as np
import pytest
import ranks
import tifffile
from files import samples
from files.samples import GIVEN, PIXELS, SIZE

import qpat_fem as qp


@pytest.fixture(scope="module")
def plane():
    return qp.Domain.box(SIZE, PIXELS.shape, length_unit="cm")


@pytest.fixture(scope="module")
def solid():
    return qp.Domain.box([4, 3, 2], [4, 3, 2], length_unit="mm")


VOXELS = np.arange(1.0, 25).reshape(4, 3, 2)


def on_pixels(domain, image, shape):
    return qp.to_image(domain, image, shape).values


def test_every_format_puts_the_same_values_in_the_same_place(tmp_path, plane):
    for name, options in samples.write_images(tmp_path).items():
        image = qp.read_image(tmp_path / name, plane, **options)
        # NIfTI keeps its affine in single precision.
        assert on_pixels(plane, image, PIXELS.shape) == pytest.approx(PIXELS, rel=1e-5), name


def test_volumes_with_wavelengths(tmp_path, solid):
    samples.simpa(tmp_path / "simpa.hdf5", {1000: 3 * VOXELS, 700: VOXELS, 850: 2 * VOXELS}, 1.0)
    frames = np.array([[0 * VOXELS.T] * 2, [VOXELS.T, 2 * VOXELS.T]])
    samples.patato(tmp_path / "patato.hdf5", frames, [700, 850], [0.003, 0.002, 0.001])
    affine = np.eye(4) + np.outer([0.5, 0.5, 0.5, 0], [0, 0, 0, 1])
    samples.nifti(tmp_path / "a.nii", np.stack([VOXELS, 2 * VOXELS], axis=3), affine, "mm")
    np.save(tmp_path / "a.npy", np.stack([VOXELS, 2 * VOXELS]).transpose(3, 0, 1, 2))
    for page in 2 * VOXELS.T:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    second = {"index": {"wavelength": 1}}
    for name, options in {
        "simpa.hdf5": {"wavelength": 850},
        "patato.hdf5": {"wavelength": 850, "index": {"frame": 1}, "origin": 0},
        "a.nii": second,
        "a.npy": second | {"axes": "z, wavelength, x, y", "spacing": 1},
        "a.tif": {"axes": "zyx", "spacing": 1},
    }.items():
        image = qp.read_image(tmp_path / name, solid, **options)
        assert on_pixels(solid, image, VOXELS.shape) == pytest.approx(2 * VOXELS), name
    centred = qp.read_image(tmp_path / "patato.hdf5", solid, wavelength=700, index={"frame": 1})
    assert centred.origin == pytest.approx([-2, -1.5, -1])
    with pytest.raises(qp.InputError, match="2 frame"):
        qp.read_image(tmp_path / "patato.hdf5", solid, wavelength=700)
    with pytest.raises(qp.InputError, match=r"no image at 900 nm.*700, 850, 1000"):
        qp.read_image(tmp_path / "simpa.hdf5", solid, wavelength=900)


def test_a_slice_of_a_volume(tmp_path):
    domain = qp.Domain.box([4, 2], [4, 2], length_unit="mm")
    samples.simpa(tmp_path / "a.h5", {800: VOXELS}, 1.0)
    image = qp.read_image(tmp_path / "a.h5", domain, index={"y": 2})
    assert on_pixels(domain, image, (4, 2)) == pytest.approx(VOXELS[:, 2])


def test_origin_is_the_lowest_corner_of_a_mirrored_image(tmp_path, plane):
    affine = [[-2, 0, 0, 90], [0, 1.5, 0, -40], [0, 0, 1, 0], [0, 0, 0, 1]]
    samples.nifti(tmp_path / "a.nii", PIXELS[::-1], affine, "unknown")
    with pytest.warns(qp.AccuracyWarning, match="mm is assumed"):
        image = qp.read_image(tmp_path / "a.nii", plane, origin=0)
    assert on_pixels(plane, image, PIXELS.shape) == pytest.approx(PIXELS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spacing": [2, 1.5]}, "factor of 10 larger"),
        ({"spacing": [1, 1.5]}, "factor of 10 larger"),
        ({"spacing": [0.02, 0.015]}, "factor of 10 smaller"),
        ({"spacing": [2e-4, 1.5e-4]}, "factor of 1000 smaller"),
        ({"spacing": [200, 150], "origin": -600}, "factor of 1000 larger"),
        (GIVEN | {"origin": [0, 5]}, "misses the mesh"),
        ({"spacing": [0.15, 0.2], "axes": "yx"}, "axes seem swapped"),
        ({}, "no pixel size"),
        (GIVEN | {"axes": "xyz"}, "names 3 axes"),
        (GIVEN | {"axes": "xx"}, "each once"),
        (GIVEN | {"axes": ["wavelenght", "x"]}, "Did you mean 'wavelength'"),
        (GIVEN | {"key": "b"}, "unknown array 'b'"),
    ],
)
def test_a_misplaced_image_is_named_as_such(tmp_path, plane, options, message):
    np.save(tmp_path / "a.npy", PIXELS)
    with pytest.raises(qp.InputError, match=f"a.npy: .*{message}"):
        qp.read_image(tmp_path / "a.npy", plane, **options)


def test_a_small_image_is_taken_when_the_user_insists(tmp_path, plane):
    np.save(tmp_path / "a.npy", PIXELS)
    image = qp.read_image(tmp_path / "a.npy", plane, spacing=0.01, check_size=False)
    assert image.grid.bounds()[1] == pytest.approx([0.06, 0.04])


def test_a_file_that_is_cut_short_is_refused(tmp_path, plane):
    for name, options in samples.write_images(tmp_path).items():
        data = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(data[: len(data) * 4 // 9])
        with pytest.raises(qp.InputError, match=name):
            qp.read_image(tmp_path / name, plane, **options)


class Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_loaded(tmp_path, plane):
    objects = np.array([[Marker(tmp_path / "loaded")] * 2] * 2)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for name, message in {"a.npy": "pickled", "a.npz": "pickled", "b.npy": "no NumPy"}.items():
        with pytest.raises(qp.InputError, match=message):
            qp.read_image(tmp_path / name, plane, spacing=1)
    assert not (tmp_path / "loaded").exists()


def test_hdf5_is_read_after_dolfinx_was_imported(tmp_path):
    samples.matlab_73(tmp_path / "a.mat", p0=PIXELS)
    script = (
        "from mpi4py import MPI; import dolfinx; import qpat_fem as qp\n"
        "domain = qp.Domain.box([6, 4], [1, 1], length_unit='mm')\n"
        "print(qp.read_image('a.mat', domain, spacing=1).values[4, 1])"
    )
    done = ranks.run(1, "-c", script, cwd=tmp_path)
    assert (done.returncode, done.stdout.strip()) == (0, str(PIXELS[4, 1])), done.stderr


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("f4", {"compression": "lzw", "byteorder": ">"}),
        ("i2", {"compression": "lzw", "byteorder": ">"}),
        ("i1", {"compression": "lzw"}),
        ("f8", {"compression": "zstd"}),
        ("f4", {"compression": "zlib", "predictor": True}),
    ],
)
def test_a_compressed_tiff(tmp_path, plane, kind, options):
    values = np.array([[13, -23], [45, 7]], kind)
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    assert (qp.read_image(tmp_path / "a.tif", plane, spacing=0.3).values == values).all()


def test_no_page_of_a_tiff_is_lost(tmp_path, solid):
    for page in [*VOXELS.T, np.ones((2, 2))]:  # The last is a preview.
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert (qp.read_image(tmp_path / "a.tif", solid, axes="zyx", spacing=1).values == VOXELS).all()
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        second = tiff.pages[1].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:second])
    with pytest.raises(qp.InputError, match="cut short"):
        qp.read_image(tmp_path / "a.tif", solid, spacing=1)


@pytest.mark.parametrize("name", ["simpa_cropped.hdf5", "simpa_finer.hdf5"])
@pytest.mark.parametrize("key", [None, "simulations/reconstructed_data"])
def test_simpa_s_field_of_view(name, key):
    domain = qp.Domain.box([20, 4, 10], [1, 1, 1], length_unit="mm")
    image = qp.read_image(Path(__file__).with_name("images") / name, domain, key=key)
    peak = np.argwhere(image.values >= 0.999 * image.values.max()).mean(axis=0)
    assert image.origin + image.spacing * (peak + 0.5) == pytest.approx([13, 2, 4], abs=0.26)


def test_file_unit_is_obeyed_or_refused(tmp_path, plane):
    affine = [[2, 0, 0, 1], [0, 1.5, 0, 0.75], [0, 0, 1, 0], [0, 0, 0, 1]]
    for unit in ("unknown", "mm"):
        samples.nifti(tmp_path / f"{unit}.nii", samples.LABELS.astype("i2"), affine, unit)
    for name, unit, size in ("unknown.nii", "cm", 12), ("mm.nii", "mm", 1.2):
        domain = qp.read_domain(tmp_path / name, length_unit="cm", file_unit=unit)
        assert domain.high[0] == pytest.approx(size)
    with pytest.raises(qp.InputError, match="unit of 1 mm, but file_unit is 'cm'"):
        qp.read_domain(tmp_path / "mm.nii", length_unit="cm", file_unit="cm")
    with pytest.raises(qp.InputError, match="file_unit"):
        qp.read_image(tmp_path / "mm.nii", plane, file_unit="m", origin=0)
    with pytest.warns(qp.AccuracyWarning, match="only for the lengths that you give"):
        image = qp.read_image(tmp_path / "mm.nii", plane, file_unit="m", origin=0.001)
    assert [*image.origin, *image.spacing] == pytest.approx([0.1, 0.1, 0.2, 0.15])
