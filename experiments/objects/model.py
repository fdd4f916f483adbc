"""The networks in PyTorch, with their targets and losses. `msseg` runs them without PyTorch."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from msseg.segmenters.objects.inputs import INPUT_CHANNELS
from msseg.segmenters.objects.network import DEPTHS, OUTPUTS, VOLUME_INPUT_CHANNELS, VOLUME_OUTPUTS

WIDTHS = 32, 48, 64, 96  # channels at each level of the U-Net
VOLUME_WIDTHS = 16, 32, 64
_USUAL_LOG_RADIUS = 2.3
_TOLERANCE = 0.35  # radii, of an offset that is trusted
_KERNEL_NORM = 1.3  # about where Muon and its weight decay hold each normalised filter


def _layer(inputs: int, outputs: int) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs, momentum=0.02), nn.ReLU(inplace=True))


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        steps = itertools.pairwise((INPUT_CHANNELS, *WIDTHS))
        self.down = nn.ModuleList(
            nn.Sequential(_layer(before, width), *(_layer(width, width) for _ in range(depth - 1)))
            for (before, width), depth in zip(steps, DEPTHS, strict=True)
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

    def losses(self, batch: list[Tensor]) -> Tensor:
        inputs, targets = batch
        found = self(inputs.contiguous(memory_format=torch.channels_last))
        errors = found[:, 1:3] - targets[:, 1:3]
        # An error along a long object counts by its length, as the pixel still lands inside it.
        squares = errors.square().sum(1) - (errors * targets[:, 5:7]).sum(1).square()
        return _losses(found.unbind(1), targets.swapaxes(0, 1), squares)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights in the order of use, with the batch normalisation folded in."""
        arrays = {}
        for index, layer in enumerate(self._layers()):
            if isinstance(layer, nn.Sequential):
                layer = nn.utils.fuse_conv_bn_eval(layer[0], layer[1])
            arrays[f"kernel{index}"] = layer.weight.detach().contiguous().half().numpy()
            arrays[f"bias{index}"] = layer.bias.detach().numpy()
        return arrays

    @torch.no_grad()
    def start_from(self, arrays: Mapping[str, np.ndarray], batch: list[Tensor]) -> None:
        """Take weights as `arrays` gives them, and unfold the normalisation on this batch."""
        hooks = []
        for index, layer in enumerate(self._layers()):
            kernel, bias = (torch.tensor(arrays[f"{name}{index}"]) for name in ("kernel", "bias"))
            if isinstance(layer, nn.Conv2d):
                layer.load_state_dict({"weight": kernel, "bias": bias})
                continue
            gains = kernel.float().flatten(1).norm(dim=1).clamp(min=1e-4) / _KERNEL_NORM
            layer[0].weight.copy_(kernel / gains[:, None, None, None])

            def unfold(
                norm: nn.Module, inputs: tuple, gains: Tensor = gains, bias: Tensor = bias
            ) -> None:
                variance, mean = torch.var_mean(inputs[0], (0, 2, 3))
                norm.weight.copy_(gains * (variance + norm.eps).sqrt())
                norm.bias.copy_(gains * mean + bias)

            hooks.append(layer[1].register_forward_pre_hook(unfold))
        self(batch[0])
        for hook in hooks:
            hook.remove()

    def _layers(self) -> list[nn.Module]:
        ups = zip(self.up, self.narrow, strict=True)
        return [layer for group in (*self.down, *ups) for layer in group]


class VolumeUNet(nn.Module):
    """Slices stand where a batch's images would. A batch is too small to be normalised by."""

    def __init__(self) -> None:
        super().__init__()
        steps, top = list(itertools.pairwise(VOLUME_WIDTHS)), VOLUME_WIDTHS[0]
        layers = [_plain(VOLUME_INPUT_CHANNELS, top), _plain(3 * top, top)]
        for fine, coarse in steps:
            layers += [_plain(3 * fine, coarse), _plain(3 * coarse, coarse)]
        for fine, coarse in reversed(steps):
            layers += [nn.Conv2d(coarse, fine, 1), _plain(3 * fine, fine)]
        self.layers = nn.ModuleList([*layers, nn.Conv2d(top, 4 * VOLUME_OUTPUTS, 1)])
        self.layers[-1].bias.data[12:16] = _USUAL_LOG_RADIUS

    def forward(self, inputs: Tensor) -> Tensor:
        layers = iter(self.layers)
        first = next(layers)(inputs).relu()
        skips = [_convolved(first, next(layers))]
        for _ in VOLUME_WIDTHS[1:]:
            halved = functional.max_pool3d(skips[-1].swapaxes(0, 1)[None], 2, ceil_mode=True)
            halved = halved[0].swapaxes(0, 1).contiguous(memory_format=torch.channels_last)
            skips.append(_convolved(_convolved(halved, next(layers)), next(layers)))
        volume = skips.pop()
        for skip in reversed(skips):
            small = next(layers)(volume)[torch.arange(len(skip)) // 2]
            volume = _convolved(skip + functional.interpolate(small, scale_factor=2), next(layers))
        return functional.pixel_shuffle(next(layers)(volume).contiguous(), 2)

    def losses(self, batch: list[list[Tensor]]) -> Tensor:
        total = torch.zeros(4)
        for inputs, odds, targets in batch:
            change, down, across, *rest, deep = self(inputs.permute(0, 3, 1, 2)).unbind(1)
            errors = down - targets[1], across - targets[2], (deep - targets[5]) / targets[6]
            found = [odds + change, down, across, *rest]
            total = total + _losses(found, targets, sum(each * each for each in errors))
        return total / len(batch)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the weights in the order of use. With six bits of mantissa they pack smaller."""
        arrays = {}
        for index, layer in enumerate(self.layers):
            fractions, exponents = np.frexp(layer.weight.detach().contiguous().numpy())
            arrays[f"kernel{index}"] = np.ldexp(np.rint(64 * fractions) / 64, exponents).astype(
                "f2"
            )
            arrays[f"bias{index}"] = layer.bias.detach().numpy()
        return arrays

    def start_from(self, arrays: Mapping[str, np.ndarray], batch: list[list[Tensor]]) -> None:
        """Take weights as `arrays` gives them."""
        for index, layer in enumerate(self.layers):
            kernel, bias = (torch.tensor(arrays[f"{name}{index}"]) for name in ("kernel", "bias"))
            layer.load_state_dict({"weight": kernel, "bias": bias})


def _plain(inputs: int, outputs: int) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, 3, padding=1)
    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return layer


def _convolved(volume: Tensor, layer: nn.Module) -> Tensor:
    """Apply a flat kernel to the channels of each slice and of its two neighbours."""
    blank = torch.zeros_like(volume[:1])
    slabs = torch.cat([blank, volume[:-1]]), volume, torch.cat([volume[1:], blank])
    return layer(torch.cat(slabs, 1).contiguous(memory_format=torch.channels_last)).relu()


def _losses(found: Sequence[Tensor], targets: Tensor, squares: Tensor) -> Tensor:
    """Return the losses of the foreground, the offsets, the radius and the trust.

    `squares` are the offsets' squared errors.
    """
    inside, weights = targets[0], targets[4]
    entropy = functional.binary_cross_entropy_with_logits
    with torch.no_grad():
        right = inside * torch.exp(squares.clamp(max=4) / (-2 * _TOLERANCE**2))
        # Small objects weigh more, so specks that are invented must too.
        probability = torch.sigmoid(found[0])
        invented = (4.5 * torch.exp(-found[3])).clamp(max=1.5) * (2 * probability).clamp(max=1)
        weights = torch.maximum(weights, invented * (1 - inside) * (weights > 0))
        claimed = weights * probability
    radius = functional.smooth_l1_loss(found[3], targets[3], reduction="none", beta=0.1)
    return torch.stack(
        [
            entropy(found[0], inside, weights),
            2 * (torch.sqrt(squares + 0.01) * inside * weights).mean(),
            0.5 * (radius * inside * weights).mean(),
            0.4 * entropy(found[4], right, claimed),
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
