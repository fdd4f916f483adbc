"""Fit a network of `--objects` from a seed, on the `train` split and on drawn fields."""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from experiments.objects.backgrounds import camera_noises, draw_background, real_background
from experiments.objects.bacteria import draw_bacteria
from experiments.objects.batches import Pyramid, draw_batch
from experiments.objects.drawing import draw_crisp_field, draw_faint_bodies, draw_field
from experiments.objects.examples import Example, examples_of, kind_of, read_split, stretched_stack
from experiments.objects.model import Muon, UNet, VolumeUNet
from experiments.objects.sections import draw_section, set_in_section
from experiments.objects.volume_batches import Piece, draw_pieces
from msseg.segmenters.objects.network import VOLUME_WEIGHTS_FILE, WEIGHTS_FILE

# How often each kind is shown.
_OUTLINED = {"fluorescent": 0.11, "stained": 0.08, "particles": 0.22, "embryo": 0.03}
_DRAWN = {
    "field": 0.1,
    "crisp field": 0.04,
    "faint bodies": 0.1,
    "bacteria": 0.09,
    "section": 0.15,
    "nuclei in a section": 0.04,
    "background": 0.02,
    "real background": 0.02,
}
_STEPS = 21_000
_VOLUME_STEPS = 5_000
_LATER_PACE = 0.4  # of the learning rates, for weights that are trained already
_WARM_UP = 100  # steps
_CHECKPOINT = 500  # steps between checkpoints


class Batches(torch.utils.data.Dataset):
    """The batch of each step, which depends on the seed and the step alone."""

    def __init__(self, folders: list[Path], seed: int, steps: int) -> None:
        outlined = defaultdict(list)
        for name, image, labels in read_split(folders, "train"):
            outlined[kind_of(name)] += examples_of(image, labels)
        if set(outlined) != set(_OUTLINED):
            raise SystemExit(f"the folders must hold these kinds: {', '.join(_OUTLINED)}")
        self.seed, random = seed, np.random.default_rng(seed)
        self.kinds = [[Pyramid(each, False) for each in outlined[kind]] for kind in _OUTLINED]
        nuclei = 3 * outlined["stained"] + outlined["fluorescent"]
        self.noises = list(camera_noises(outlined["fluorescent"] + outlined["stained"]))
        painters = (
            draw_field,
            draw_crisp_field,
            draw_faint_bodies,
            draw_bacteria,
            draw_section,
            lambda random: set_in_section(random, nuclei[random.integers(len(nuclei))]),
            draw_background,
            lambda random: real_background(random, self.noises[random.integers(len(self.noises))]),
        )
        for draw, share in zip(painters, _DRAWN.values(), strict=True):
            count = round(share * steps / 3) + 1
            self.kinds.append([Pyramid(draw(random), True) for _ in range(count)])

    def __getitem__(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        shares = [*_OUTLINED.values(), *_DRAWN.values()]
        return draw_batch(np.random.default_rng([self.seed, step]), self.kinds, shares, self.noises)


class VolumeBatches(torch.utils.data.Dataset):
    """The same for the 3-D network. It learns from the flat one, so that is trained first."""

    def __init__(self, folders: list[Path], seed: int) -> None:
        self.seed = seed
        self.stacks = [
            Example(stretched_stack(stack), labels)
            for _, stack, labels in read_split(folders, "train")
            if labels.ndim == 3
        ]
        if not self.stacks:
            raise SystemExit("the folders must hold z-stacks")

    def __getitem__(self, step: int) -> list[Piece]:
        return draw_pieces(np.random.default_rng([self.seed, step]), self.stacks)


def fit(
    network: UNet | VolumeUNet,
    batches: Batches | VolumeBatches,
    steps: int,
    checkpoint: Path,
    weights: Path,
    pace: float,
) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    network.to(memory_format=torch.channels_last)
    kernels = [each for each in network.parameters() if each.shape[2:] == (3, 3)]
    others = [each for each in network.parameters() if each.shape[2:] != (3, 3)]
    optimisers = Muon(kernels, 0.012, 0.03), torch.optim.AdamW(others, 0.004, weight_decay=0.01)
    rates = [pace * each.defaults["lr"] for each in optimisers]
    parts, done = [network, *optimisers], 0
    if checkpoint.exists():
        done, *states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    loader = torch.utils.data.DataLoader(batches, None, sampler=range(done, steps), num_workers=1)
    recent, start = [], time.monotonic()
    for step, batch in enumerate(loader, done + 1):
        parted = network.losses(batch)
        network.zero_grad()
        parted.sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        for optimiser, rate in zip(optimisers, rates, strict=True):
            optimiser.param_groups[0]["lr"] = rate * min(step / _WARM_UP, 1.005 - step / steps)
            optimiser.step()
        recent.append(parted.detach().numpy())
        if step % _CHECKPOINT == 0 or step == steps:
            torch.save([step, *(part.state_dict() for part in parts)], checkpoint)
            np.savez_compressed(weights, **network.eval().arrays())
            network.train()
            minutes = (time.monotonic() - start) / 60
            print(f"step {step}, {minutes:.1f} min: {np.mean(recent, 0).round(4)}", flush=True)
            recent.clear()
    checkpoint.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="hold train/images and train/labels")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--volumes", action="store_true", help="fit the 3-D network")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--start", type=Path, help="weights to go on from, and not from the seed")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    if options.volumes:
        network, steps, weights = VolumeUNet(), options.steps or _VOLUME_STEPS, VOLUME_WEIGHTS_FILE
        batches = VolumeBatches(options.folders, options.seed)
    else:
        network, steps, weights = UNet(), options.steps or _STEPS, WEIGHTS_FILE
        batches = Batches(options.folders, options.seed, steps)
    checkpoint = Path(f"fit-{weights.stem}-{options.seed}-{steps}.checkpoint")
    if options.start:
        network.start_from(np.load(options.start), torch.utils.data.default_convert(batches[0]))
    pace = _LATER_PACE if options.start else 1
    fit(network, batches, steps, checkpoint, options.weights or weights, pace)


if __name__ == "__main__":
    main()
