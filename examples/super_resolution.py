"""Twice the resolution, under a DeepInverse physics that goes to the solvers as it is."""

import deepinv
import matplotlib.pyplot as plt
import pywt.data
import torch

import torchdeblur as td

truth = torch.tensor(pywt.data.camera()[None, None, 60:220, 180:340] / 255).float()
physics = deepinv.physics.Downsampling(truth.shape[1:], td.psf.gaussian(1.0)[None, None], factor=2)
y = td.simulate.gaussian_noise(physics.A(truth), sigma=0.005, seed=0)

with torch.no_grad():
    results = {
        "Enlarged": torch.nn.functional.interpolate(y, scale_factor=2, mode="bicubic"),
        "Total variation": td.TotalVariation()(y, physics),
        "Network": td.load("unrolled")(y, physics),
    }
scores = {name: float(td.metrics.psnr(image, truth)) for name, image in results.items()}
figure, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for axes, (name, image) in zip(panels, results.items(), strict=True):
    axes.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}, {scores[name]:.1f} dB", xticks=[], yticks=[])
figure.savefig("super_resolution.jpg")
