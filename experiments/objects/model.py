"""The network in PyTorch, what it is fitted to, and how. `msseg` runs it without PyTorch."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from msseg.groupings.objects.inputs import INPUTS
from msseg.groupings.objects.network import OUTPUTS

WIDTHS = 32, 48, 64, 96
_USUAL_LOG_RADIUS = 2.3
_TOLERANCE = 0.35  # radii, of an offset that is trusted


def _layer(inputs: int, outputs: int) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs, momentum=0.02), nn.ReLU(inplace=True))


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(_layer(before, width), _layer(width, width))
            for before, width in itertools.pairwise((INPUTS, *WIDTHS))
        )
        self.up = nn.ModuleList(_layer(width, width) for width in reversed(WIDTHS))
        self.narrow = nn.ModuleList(
            nn.Conv2d(before, width, 1)
            for before, width in itertools.pairwise((*reversed(WIDTHS), 4 * OUTPUTS))
        )
        self.narrow[-1].bias.data[12:16] = _USUAL_LOG_RADIUS

    def forward(self, features: Tensor) -> Tensor:
        skips = []
        for layers in self.down:
            skips.append(
                features := layers(functional.max_pool2d(features, 2) if skips else features)
            )
        features = skips.pop()
        for layer, narrow in zip(self.up, self.narrow, strict=True):
            features = narrow(layer(features))
            if skips:
                features = skips.pop() + functional.interpolate(features, scale_factor=2)
        return functional.pixel_shuffle(features.contiguous(), 2)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights in the order of use, with the batch normalisation folded in."""
        layers = [layer for pair in self.down for layer in pair]
        layers += [layer for pair in zip(self.up, self.narrow, strict=True) for layer in pair]
        arrays = {}
        for index, layer in enumerate(layers):
            if isinstance(layer, nn.Sequential):
                layer = nn.utils.fuse_conv_bn_eval(layer[0], layer[1])
            arrays[f"kernel{index}"] = layer.weight.detach().contiguous().half().numpy()
            arrays[f"bias{index}"] = layer.bias.detach().numpy()
        return arrays


def losses(found: Tensor, targets: Tensor) -> Tensor:
    """Return the losses of the foreground, the offsets, the radius and the trust."""
    inside, weights = targets[:, 0], targets[:, 4]
    entropy = functional.binary_cross_entropy_with_logits
    squares = (found[:, 1:3] - targets[:, 1:3]).square().sum(1)
    with torch.no_grad():
        right = inside * torch.exp(squares.clamp(max=4) / (-2 * _TOLERANCE**2))
        claimed = weights * torch.sigmoid(found[:, 0])
    radius = functional.smooth_l1_loss(found[:, 3], targets[:, 3], reduction="none", beta=0.1)
    return torch.stack(
        [
            entropy(found[:, 0], inside, weights),
            2 * (torch.sqrt(squares + 0.01) * inside * weights).mean(),
            0.5 * (radius * inside * weights).mean(),
            0.4 * entropy(found[:, 4], right, claimed),
        ]
    )


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are made orthogonal (Jordan et al., 2024).

    PyTorch's own takes only matrices, and works in bfloat16, which most processors emulate slowly.
    """

    def __init__(self, kernels: list[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(kernels, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        for kernel in group["params"]:
            momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
            rows = kernel.grad.lerp(momentum.lerp_(kernel.grad, 0.08), 0.92).flatten(1)
            values, vectors = torch.linalg.eigh(rows @ rows.T)
            scales = (values.clamp(min=0) + 1e-5 * values[-1] + 1e-30).rsqrt()
            step = ((vectors * scales) @ vectors.T @ rows).view(kernel.shape)
            kernel.mul_(1 - group["lr"] * group["weight_decay"]).sub_(step, alpha=group["lr"])
