"""The one test of every link: a dot product for its transpose, and Taylor's order."""

import numpy as np
import pytest

import qpat_fem as qp
from qpat_fem.inverse.bases.unknowns import Unknowns
from qpat_fem.inverse.chain import Chain
from qpat_fem.inverse.options import Options
from qpat_fem.inverse.problem import posed
from qpat_fem.model.medium import COEFFICIENTS


def random_vector(space, seed):
    """Values between -1 and 1 that are the same for an item on any number of ranks."""
    shape = (*space.before, space.rows.count(), *space.after)
    whole = np.random.default_rng(seed).uniform(-1, 1, shape)
    return space.vector(whole.take(space.rows.ids, axis=len(space.before)))


def check_link(link, *point, where=1.0, linear=False, step=0.01):
    """Change each input at random, by a share of its value or, if that is 0, by up to ``where``."""
    sizes = where if isinstance(where, tuple) else [where] * len(point)
    changes = [
        x.space.vector(random_vector(x.space, seed).values * np.where(x.values, x.values, size))
        for seed, (x, size) in enumerate(zip(point, sizes, strict=True))
    ]
    tangent = link.at(*point)
    value, slope = tangent.value, tangent.derivative(*changes)
    load = random_vector(value.space, 9)
    back = sum(x.dot(y) for x, y in zip(changes, tangent.transpose(load), strict=True))
    assert slope.dot(load) == pytest.approx(back, rel=1e-8, abs=0)
    assert back != 0

    def remainder(step):
        moved = [x + x.space.vector(step * dx.values) for x, dx in zip(point, changes, strict=True)]
        rest = link.at(*moved).value - value - value.space.vector(step * slope.values)
        return np.sqrt(rest.dot(rest) / slope.dot(slope))

    if linear:
        assert remainder(0.04) < 1e-12
    else:
        order = np.log(remainder(4 * step) / remainder(step)) / np.log(4)
        assert 1.9 < order < 2.1, order


def uneven_medium(**properties):
    return qp.Medium(
        absorption=lambda x: 0.5 + 0.2 * np.sin(3 * x[0]),
        scattering=lambda x: 6 + x[1],
        anisotropy=lambda x: 0.6 + 0.1 * np.cos(x[0]),
        gruneisen=lambda x: 0.3 + 0.1 * x[0] * x[1] ** 2 / 4,
        **properties,
    )


def chain_of(experiment, medium, data=1.0, names=COEFFICIENTS, kind="cells", marks=(), **options):
    """The chain that predicts ``data`` for every image, its Point of 0, and the Measurement."""
    table = [[data] * experiment.shape[1]] * experiment.shape[0]
    chosen = Options(unknowns=names, basis=kind, **{"noise": 0.05} | options)
    *_, basis, tissue, factors, _, measurement = posed(experiment, table, medium, chosen)
    unknowns = Unknowns(basis, tissue, names, factors, per_region=False, known_regions=())
    transport, on_cells = experiment.discretise(medium, may_fold=basis.dim == 2)
    if len(marks):
        mesh = transport.mesh.refined(np.array(marks))
        transport, on_cells = experiment.discretise(
            medium, transport.resolution._replace(mesh=mesh)
        )
    chain = Chain.joining(unknowns, transport, on_cells, measurement.instrument)
    return chain, unknowns.expand(np.zeros(unknowns.size)), measurement


def check_coefficients(experiment, names=COEFFICIENTS, **properties):
    """The whole chain, for each of the named coefficients by itself. Returns its Transport."""
    chain, point, _ = chain_of(experiment, uneven_medium(**properties))
    for name in names:
        check_link(chain, *point, where=(np.equal(COEFFICIENTS, name), 0))
    return chain.transport
