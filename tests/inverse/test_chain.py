"""Every link of every kind of chain passes the same test. As a script, on several ranks."""

import numpy as np
import pytest
import ranks
from cases import rough_domain
from links import chain_of, check_link, random_vector, uneven_medium

import qpat_fem as qp
from qpat_fem.inverse.likelihoods.choice import choose_likelihood

TURNED = [[0.8, -0.6], [0.6, 0.8]]
KERNEL = [[0, 1, 0], [-1, 5, 3], [0, 2, 1]]


def image(shape, spacing, origin=-0.05, **more):
    return qp.Image(np.random.default_rng(0).uniform(0.1, 1, shape), spacing, origin, **more)


def plane():
    return rough_domain(2, 4)


def cube():
    return rough_domain(3, 2)


def around_z():
    arrays = cube().whole()
    arrays.points[:, 2] -= 0.4
    return qp.Domain.from_arrays(arrays, length_unit="cm")


def rod():
    return qp.extrude(rough_domain(2, 3), 1.0)


#: The domain, the data, and the keywords of `chain_of`.
CHAINS = {
    "cells from a field": (plane, 1.0, {}),
    "cells from small pixels": (plane, image((13, 12), 0.09), {"fit_scale": True}),
    "cells from a blurred image": (plane, image((6, 5), 0.2, blur=KERNEL), {}),
    "cells on a refined mesh": (plane, image((6, 5), 0.2), {"marks": [3, 9]}),
    "pixels": (plane, image((13, 12), 0.09, blur=0.2), {"kind": "pixels", "marks": [3, 9]}),
    "larger, turned pixels": (
        plane,
        image((13, 12), 0.09, [0.3, -0.2], orientation=TURNED, deviation=image((13, 12), 1).values),
        {"kind": "pixels", "pixel_size": 0.2, "fit_scale": True},
    ),
    "voxels": (cube, image((4, 5, 4), 0.27, blur=[0.3, 0, 0.5]), {"kind": "pixels", "marks": [5]}),
    "columns in any body": (around_z, image((5, 5), 0.22), {"kind": "pixels"}),
    "a slice's pixels": (rod, image((7, 7), 0.16), {"kind": "pixels", "marks": [2]}),
    "a slice's triangles": (rod, image((7, 7), 0.16, thickness=0.5), {"marks": [2]}),
}


def check_chain(name):
    make, data, options = CHAINS[name]
    domain = make()
    beam = qp.BeamSource([2, 0.5, 0][: domain.dim], [-1, 0, 0][: domain.dim], divergence=10)
    sources = [qp.DiffuseSource("xmin"), beam]
    experiment = qp.Experiment(domain, sources, ordinates=6, wavelengths=[700, 800])
    dye = qp.Chromophore(lambda x: 0.2 + x[1] ** 2, [1, 3])
    medium = uneven_medium(chromophores={"dye": dye}, scattering_spectrum=[1, 0.7])
    names, known = ["dye", "scattering", "gruneisen"], ["absorption", "energy"]
    if "pixels" in name:
        names, known = ["absorption"], ["dye", "scattering", "gruneisen", "wavelength_energy"]
    varying = {"deviation": 0.1, "length": 0.5}
    uncertain = {x: 0.1 if "energy" in x else varying for x in [*known, "scattering_exponent"]}
    chain, point, measurement = chain_of(
        experiment, medium, data, names, uncertain=uncertain, noise_floor=1e-3, texture=0, **options
    )
    assert chain.transport.mesh.folded == (make is rod)
    x, f = (
        x.space.vector(s * random_vector(x.space, 6).values)
        for x, s in zip(point, (0.3, 0.03), strict=True)
    )
    at = chain.at(x, f)
    check_link(chain.unknowns, x)
    check_link(chain.coefficients, at.fields.value, f)
    check_link(chain.transport, at.coefficients.value)
    check_link(chain.pressure, at.fields.value, f, at.fluence.value)
    check_link(chain.instrument, at.pressure.value, linear=True)
    robust, plain = (choose_likelihood(measurement, at.value, x) for x in ("robust", "l2"))
    for threshold in (np.inf, 0.0):  # With so small a step no datum crosses it.
        check_link(robust.with_threshold(threshold), at.value, where=0, step=1e-5)
    check_link(plain, at.value, where=0, linear=True)
    check_link(chain, x, f)
    return at.value.dot(random_vector(at.value.space, 1))


@pytest.mark.parametrize("name", CHAINS)
def test_each_link(name, on_ranks):
    assert check_chain(name) == pytest.approx(on_ranks[name], rel=1e-7)


@pytest.fixture(scope="module")
def on_ranks():
    done = ranks.run(2, __file__)
    assert done.returncode == 0, done.stderr
    return dict(zip(CHAINS, map(float, done.stdout.split()), strict=True))


def test_a_link_takes_no_plain_array_and_no_vector_of_another_space():
    experiment = qp.Experiment(plane(), [qp.DiffuseSource("xmin")], ordinates=6)
    chain, (x, f), _ = chain_of(experiment, uneven_medium())
    fields = chain.unknowns.at(x).value
    assert fields.values.shape == x.values.shape
    for wrong in (x, fields.values):
        with pytest.raises(TypeError, match="unknown fields"):
            chain.coefficients.at(wrong, f)


if __name__ == "__main__":
    from mpi4py import MPI

    sums = [check_chain(name) for name in CHAINS]
    if MPI.COMM_WORLD.rank == 0:
        print(*sums)
