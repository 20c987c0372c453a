"""A ForwardModel as a function of PyTorch, which nothing else imports."""

from typing import Any

import torch


class Prediction(torch.autograd.Function):
    """Takes the parameters and the model. The light is solved on the CPU, in double precision."""

    @staticmethod
    def forward(ctx: Any, parameters: Any, model: Any) -> Any:
        values = parameters.detach().cpu().double().numpy()
        ctx.jacobian = model.jacobian(values)
        return parameters.new_tensor(model(values))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, load: Any) -> tuple[Any, None]:
        return load.new_tensor(ctx.jacobian.rmatvec(load.cpu().double().numpy())), None

    @staticmethod
    def jvp(ctx: Any, change: Any, _: None) -> Any:
        return change.new_tensor(ctx.jacobian.matvec(change.detach().cpu().double().numpy()))
