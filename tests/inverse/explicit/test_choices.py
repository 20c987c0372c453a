"""Which unknowns the sources give, which cells are marked, and what is refused."""

import numpy as np
import pytest
from cases import rough_domain
from inverse.explicit import clear_media as media

import qpat_fem as qp
from qpat_fem.geometry.mesh_arrays import MeshArrays, box_arrays

CLEAR = qp.Medium(scattering=0)
LEFT, RIGHT = (qp.CollimatedSource(side, intensity=1) for side in ("xmin", "xmax"))
NARROW = qp.ConeSource("all", [1, 0], 0.01, intensity=18000)  # Nearly the beam LEFT.
BOTH = ["absorption", "gruneisen"]


def square():
    return qp.Domain.box([1, 1], [20, 20], length_unit="cm")


def recover(domain, sources, data, start=CLEAR, unknowns=("absorption",), noise=0, **options):
    experiment = qp.Experiment(domain, sources, **options)
    return qp.reconstruct(
        experiment, data, start, unknowns=unknowns, method="explicit", noise=noise
    )


def beer(x):
    return 0.7 * np.exp(-0.7 * x[0])


def test_the_shadow_of_an_overhang_is_unlit():
    whole = box_arrays([3, 3], [12, 12])
    x, y = whole.points[whole.cells].mean(axis=1).T
    kept = (y < 1) | (x > 2) | ((x < 1) & (y < 2))
    used, cells = np.unique(whole.cells[kept], return_inverse=True)
    domain = qp.Domain.from_arrays(MeshArrays(whole.points[used], cells), length_unit="cm")
    source = qp.CollimatedSource("all", [1, 0], intensity=1)
    result = recover(domain, [source], [lambda x: beer(x - 2 * (x[1] > 2))])
    x, y = domain.cells.centres.T
    shadow = (x > 2) & (y > 1) & (y < 2)
    assert result.undetermined == {"unlit": shadow.sum()}
    expected = np.where(shadow, np.nan, 0.7)
    assert media.values(result, "absorption") == pytest.approx(expected, rel=0.01, nan_ok=True)


@pytest.mark.parametrize("source", [LEFT, NARROW])
def test_data_that_claim_too_much_energy_are_marked(source):
    """With H = 2 the beam is spent at x = 1/2, and σa = 2 / (1 − 2x) before that."""
    domain = square()
    result = recover(domain, [source], [2.0])
    x, values = domain.cells.centres[:, 0], media.values(result, "absorption")
    assert np.isnan(values[x > 0.5]).all()
    assert values[x < 0.3] == pytest.approx(2 / (1 - 2 * x[x < 0.3]), rel=0.03)
    assert result.undetermined["energy exhausted"] >= (x > 0.5).sum()
    assert sum(result.undetermined.values()) == np.isnan(values).sum()


def test_light_that_is_fainter_than_its_error_is_marked():
    domain = square()
    result = recover(domain, [LEFT], [lambda x: 6 * np.exp(-6 * x[0])], noise=0.05)
    x, values = domain.cells.centres[:, 0], media.values(result, "absorption")
    assert result.undetermined == {"lost in noise": np.isnan(values).sum()}
    assert np.isnan(values[x > 0.6]).all()
    assert values[x < 0.3] == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize("sources", [[LEFT], [NARROW], [LEFT, RIGHT]])
def test_a_hole_in_the_data_casts_a_shadow_but_a_dead_pixel_does_not(sources):
    domain = square()
    image = qp.to_image(domain, beer, [20, 20])
    data = [image.with_values(x) for x in (image.values, image.values[::-1])][: len(sources)]
    data[0].values[5:9, 4:8] = data[0].values[3, 15] = np.nan
    result = recover(domain, sources, data, unknowns=BOTH[: len(sources)])
    values = qp.to_image(domain, result.fields["absorption"], image).values
    expected = np.where(np.isnan(data[0].values), np.nan, 0.7)
    expected[5 if len(sources) == 1 else 0 :, 4:8] = np.nan
    assert values == pytest.approx(expected, rel=0.01, nan_ok=True)
    assert result.undetermined == {
        "unmeasured": 2 * 17,
        "behind unmeasured": 2 * (np.isnan(expected).sum() - 17),
    }


def test_opposed_beams_pass_through_a_part_that_absorbs_nothing():
    def pressure(s):
        return 0.35 * np.exp(-0.7 * (s - (s - 0.4).clip(0, 0.2))) * (abs(s - 0.5) > 0.1)

    domain = square()
    data = [lambda x: pressure(x[0]), lambda x: pressure(1 - x[0])]
    result = recover(domain, [LEFT, RIGHT], data, unknowns=BOTH)
    outside = abs(domain.cells.centres[:, 0] - 0.5) > 0.1
    assert result.undetermined == {"lost in noise": (~outside).sum()}
    assert media.error(result, "gruneisen", 0.5, outside) < 0.02


def test_sources_with_profiles_and_energies_fill_each_other_s_shadows():
    """The data come from the forward model on a finer mesh."""
    domain = rough_domain(2, 16)
    sources = [
        qp.CollimatedSource("xmin", [1, 0.4], energy=3, profile=qp.Spot([0, 0.4], 0.8)),
        qp.PointSource([1, 1], energy=0.5, profile=lambda v: 2 + v[0]),
        qp.ConeSource("ymin", [0.2, 1], 20, energy=2, profile=lambda x: 1 + x[0]),
    ]
    truth = qp.Medium(absorption=media.absorption, gruneisen=media.gruneisen, scattering=0)
    data = qp.Experiment(domain.refined(), sources).simulate(truth).pressure
    start = qp.Medium(gruneisen=media.gruneisen, scattering=0)
    for source, item in zip(sources, data, strict=True):
        alone = recover(domain, [source], [item], start)
        known = np.isfinite(media.values(alone, "absorption"))
        assert known.all() != isinstance(source, qp.CollimatedSource)
        assert media.error(alone, "absorption", where=known) < 0.025
    assert media.error(recover(domain, sources, data, start), "absorption") < 0.015


def test_gruneisen_alone_is_a_quotient():
    start = qp.Medium(absorption=0.7, scattering=0)
    result = recover(square(), [LEFT], [lambda x: beer(x) * media.gruneisen(x)], start, BOTH[1:])
    assert media.error(result, "gruneisen") < 1e-3


@pytest.mark.parametrize(
    "unknowns", [["absorption"], ["red", "blue"], ["red", "blue", "gruneisen"]]
)
def test_wavelengths_are_recovered_one_by_one_and_unmixed(unknowns):
    def at(nm):
        return lambda x: media.absorption(x) * nm / 800 + 0.2 * 800 / nm

    domain, wavelengths = media.body(2), [600, 800, 1000]
    directions = [[1, 0.3], [-1, -0.3]][: 1 + ("gruneisen" in unknowns)]
    data = [
        [media.image(domain, media.beam(v, at(nm))[1], 30) for nm in wavelengths]
        for v in directions
    ]
    absorbers = {
        "red": qp.Chromophore(0.0, lambda nm: nm / 800),
        "blue": qp.Chromophore(0.0, lambda nm: 800 / nm),
    }
    known = {} if "gruneisen" in unknowns else {"gruneisen": media.gruneisen}
    start = qp.Medium(chromophores=absorbers, scattering=0, **known)
    sources = [media.beam(v)[0] for v in directions]
    result = recover(domain, sources, data, start, unknowns, wavelengths=wavelengths)
    truth = {"red": media.absorption, "blue": 0.2, "gruneisen": media.gruneisen}
    truth = {name: truth[name] for name in unknowns if name in truth}
    truth = truth or {f"absorption_{nm}nm": at(nm) for nm in wavelengths}
    assert result.fields.keys() == truth.keys()
    for name, field in truth.items():
        assert media.error(result, name, field) < 0.01


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([LEFT], {"start": qp.Medium(scattering=2)}, 'does not scatter.*"nonlinear"'),
        ([LEFT], {"unknowns": ["scattering"]}, "cannot recover scattering"),
        ([LEFT], {"start": qp.Medium(scattering=0, refractive_index=1.4)}, "never bent"),
        ([LEFT], {"mirrors": "ymin"}, "no mirrors"),
        ([LEFT], {"unknowns": BOTH}, "two beams in opposite directions"),
        ([LEFT, qp.CollimatedSource("ymin")], {"unknowns": BOTH}, "opposite directions"),
        ([qp.PointSource([0, 0.5]), qp.PointSource([1, 0.5])], {"unknowns": BOTH}, "boundary val"),
        ([qp.DiffuseSource("xmin")], {}, "diffuse light"),
        ([[LEFT, RIGHT]], {}, "one source to an image"),
        ([qp.CollimatedSource("all")], {}, "Give it a direction"),
        ([qp.CollimatedSource("xmin", [-1, 0])], {}, "points inwards"),
    ],
)
def test_what_no_method_fits_is_refused(sources, options, message):
    with pytest.raises(qp.InputError, match=message):
        recover(square(), sources, [0.1] * len(sources), **options)
