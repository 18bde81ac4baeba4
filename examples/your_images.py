"""A sparsifier and the rule for the exponent q, learned on your images. Give their folder as FOLDER."""

import matplotlib.pyplot as plt
import pytorch_lightning as pl
import pywt.data
import torch
from torchdeblur.training import ImageData, QMLFit, Restoration

import torchdeblur as td

FOLDER = None  # Three photographs stand in.
QUIET = {"devices": 1, "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}

# `torchdeblur train qml` and `train aamape-rule` do the same, for longer.
scattered = ImageData(FOLDER, blurs=["scattering"], kernel_size=(31, 31), noise="rounding", crop=100)
sparsifier = QMLFit(width_weight=10)
pl.Trainer(max_steps=120, limit_val_batches=0, **QUIET).fit(sparsifier, scattered)

counted = ImageData(FOLDER, noise="poisson", photons=30000, crop=56)
rule = Restoration(td.AALR(15, exponent=td.AdaptiveExponent(learnable=True)))
pl.Trainer(max_steps=50, limit_val_batches=0, **QUIET).fit(rule, counted)

scene, haze, blur = (
    torch.tensor(pywt.data.camera()[40:300, 130:390] / 255).float(),
    td.psf.lorentzian(0.5),
    td.psf.disk(3),
)
with torch.no_grad():
    hazy = (255 * td.simulate.blur(scene, haze)).round() / 255
    found = {"Corner detector": td.QML().solve(hazy), "Learned": sparsifier.solver.solve(hazy)}
    y = td.simulate.poisson_noise(td.simulate.blur(scene, blur), photons=30000, seed=0)
    runs = {"The paper's rule": td.AALR(15).solve(y, blur), "Learned rule": rule.solver.solve(y, blur)}
scores = {name: float(td.metrics.sir(haze, result.filter)) for name, result in found.items()}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes, (name, result) in zip(panels, found.items(), strict=False):
    axes.imshow(result.image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}, SIR {scores[name]:.1f} dB", xticks=[], yticks=[])
for name, result in runs.items():
    psnr = float(td.metrics.psnr(result.image, td.simulate.visible(scene, blur)))
    panels[2].plot(result.history["q"], label=f"{name}, {psnr:.1f} dB")
panels[2].set(xlabel="Step", title="The exponent q")
panels[2].legend()
figure.savefig("your_images.jpg")
