"""Does a `Deconvolution` layer help a small classifier that sees blurred images?"""

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import nn
from torchvision.transforms.v2.functional import pil_to_tensor

import torchdeblur as td

from .measure import table


def digits(count, psf, seed):
    """Printed digits at random sizes, places and angles, blurred with open borders and made noisy."""
    generator = torch.Generator().manual_seed(seed)
    labels, side = torch.randint(10, (count,), generator=generator), 27 + len(psf)
    scenes = []
    for label, (size, x, y, angle) in zip(
        labels, torch.rand(count, 4, generator=generator).tolist(), strict=True
    ):
        image = Image.new("L", (side, side))
        place, font = (side / 2 + 8 * x - 4, side / 2 + 8 * y - 4), ImageFont.load_default(14 + 8 * size)
        ImageDraw.Draw(image).text(place, str(int(label)), 255, font, anchor="mm")
        scenes.append(pil_to_tensor(image.rotate(40 * angle - 20, Image.Resampling.BILINEAR)) / 255)
    return td.simulate.gaussian_noise(
        td.simulate.blur(torch.stack(scenes), psf), sigma=0.005, seed=generator
    ), labels


def accuracy(front, training, test, seed, steps):
    torch.manual_seed(seed)
    stages = [
        (nn.Conv2d(a, b, 3), nn.BatchNorm2d(b), nn.ReLU(), nn.MaxPool2d(2)) for a, b in ((1, 8), (8, 16))
    ]
    model = nn.Sequential(front, *stages[0], *stages[1], nn.Flatten(), nn.Linear(400, 10))
    optimiser = torch.optim.Adam(model.parameters(), 0.003)
    for batch in torch.randint(len(training[0]), (steps, 32)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(training[0][batch]), training[1][batch]).backward()
        optimiser.step()
    with torch.no_grad():
        return float((model.eval()(test[0]).argmax(1) == test[1]).float().mean())


def run(device):
    psf = td.psf.disk(4)
    training, test = digits(2000, psf, 0), digits(1000, psf, 1)
    fronts = {
        "Nothing": nn.Identity,
        "`Wiener(5, learnable=True)`": lambda: td.Deconvolution(td.Wiener(5, learnable=True), psf),
    }

    def scores(make, steps):
        return ", ".join(f"{accuracy(make(), training, test, seed, steps):.0%}" for seed in range(3))

    rows = [[name, scores(make, 300), scores(make, 1500)] for name, make in fronts.items()]
    return (
        "### A layer in front of a classifier\n\nA two-layer convolutional network is trained on 2000 "
        "printed digits of 28², blurred by a disk of radius 4 with noise of 0.005, and scored on 1000 others.\n\n"
        + table(["In front", "Accuracy after 300 steps, three seeds", "After 1500"], rows)
    )
