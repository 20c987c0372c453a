"""The same fields on one rank and on two. Run as a script, this file stores them."""

import sys

import numpy as np
import ranks
from cases import rough_domain
from inverse.explicit import clear_media as media

import qpat_fem as qp


def fields():
    """Each method, from cells and from pixels with a hole. One rank has no lit face."""
    domain, found = rough_domain(2, 14), {}
    start = qp.Medium(absorption=0.4, gruneisen=0.5, scattering=0)
    cases = {
        "beam": [qp.CollimatedSource("xmin", [1, 0.2])],
        "cone": [qp.ConeSource("ymin", [0, 1], 40, emitter=[[0, -2], [1, -2]])],
        "beams": [qp.CollimatedSource("xmin"), qp.CollimatedSource("xmax")],
        "points": [qp.PointSource([0, 0.5]), qp.PointSource([1, 0.4])],
    }
    truth = qp.Medium(absorption=media.absorption, gruneisen=0.5, scattering=0)
    for name, sources in cases.items():
        experiment = qp.Experiment(domain, sources)
        cells = [row[0] for row in experiment.simulate(truth).pressure]
        pixels = [qp.to_image(domain, x, [17, 17]) for x in cells]
        pixels[0].values[10:13, 12:15] = np.nan
        unknowns = ["absorption", "gruneisen"][: len(sources)]
        for kind, data in [("cells", cells), ("pixels", pixels)]:
            result = qp.reconstruct(
                experiment, data, start, unknowns=unknowns, method="explicit", noise=0
            )
            found[f"{name} {kind} counts"] = list(result.undetermined.values())
            for unknown in unknowns:
                found[f"{name} {kind} {unknown}"] = domain.gather(media.values(result, unknown))
    return found if domain.comm.rank == 0 else None


def test_two_ranks_agree_with_one(tmp_path):
    expected = fields()
    finished = ranks.run(2, __file__, tmp_path / "fields.npz")
    assert finished.returncode == 0, finished.stderr
    for name, values in np.load(tmp_path / "fields.npz").items():
        np.testing.assert_allclose(values, expected.pop(name), rtol=1e-4, err_msg=name)
    assert not expected


if __name__ == "__main__" and (stored := fields()):
    np.savez(sys.argv[1], **stored)
