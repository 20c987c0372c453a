"""An absorber that the data drive to zero in a few pixels must not pin the uncertain inputs."""

import numpy as np
import pytest

import qpat_fem as qp

pytestmark = pytest.mark.filterwarnings("ignore::qpat_fem.AccuracyWarning")


def test_the_scale_stays_as_uncertain():
    body = qp.Domain.box([8, 8], [8, 8], length_unit="mm")
    experiment = qp.Experiment(body, [qp.DiffuseSource("all")], wavelengths=[700, 850], ordinates=8)
    blood = {x: qp.Chromophore(40.0, qp.absorption_spectrum(x)) for x in ("HbO2", "Hb")}
    start = qp.Medium(chromophores=blood, reduced_scattering=1.0)
    [[red, infrared]] = experiment.simulate(start, grid=[16, 16]).images["pressure"]
    # No blood is as pale at 700 nm as these two pixels are.
    faulty = red.values.copy()
    faulty[4, 5], faulty[11, 9] = 0.05 * faulty[4, 5], 0.05 * faulty[11, 9]
    widths = []
    for image in red, red.with_values(faulty):
        options = {"basis": "pixels", "fit_scale": True, "noise": 0.01, "uncertainty": True}
        result = qp.reconstruct(
            experiment, [[image, infrared]], start, unknowns=[*blood], **options
        )
        widths.append(np.log(result.factors["scale"]["high"] / result.factors["scale"]["low"]))
    print(widths)
    assert widths[1] > 0.5 * widths[0]
