"""A small network of the position as the prior, trained through the light. It needs PyTorch."""

import numpy as np
import torch
from torch import nn

import qpat_fem as qp

light, optics = [qp.DiffuseSource("xmin"), qp.DiffuseSource("xmax")], {"scattering": 8.0}
truth = qp.Medium(absorption=lambda x: 0.2 + 0.1 * np.sin(3 * x[0]) * np.cos(2 * x[1]), **optics)
fine, coarse = (qp.Domain.box([2, 2], [n, n], length_unit="cm") for n in (48, 12))
exact = qp.Experiment(fine, light).simulate(truth, grid=[24, 24]).images["pressure"]
noise = np.random.default_rng(0).normal(1, 0.1, (2, 24, 24))
data = [x.with_values(x.values * factors) for [x], factors in zip(exact, noise, strict=True)]

start, keys = qp.Medium(absorption=0.3, **optics), {"unknowns": ["absorption"], "basis": "pixels"}
model = qp.ForwardModel(qp.Experiment(coarse, light, tolerance=1e-5), data, start, **keys)
measured, positions = torch.tensor(model.data), torch.tensor(2 * (model.centres - 1))

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
optimiser = torch.optim.Adam(network.double().parameters(), lr=0.02)
for _ in range(300):
    absorption = 0.3 * network(positions)[:, 0].exp()
    loss = (model.torch(absorption) / measured).log().square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()

true = qp.to_image(fine, truth.absorption, model.pixels).values.ravel()
error = np.linalg.norm(absorption.detach().numpy() - true) / np.linalg.norm(true)
print(f"{error:.1%} off, from data with 10% noise")
