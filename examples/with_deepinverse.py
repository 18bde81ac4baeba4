"""A DeepInverse denoiser inside our solver, trained through it by DeepInverse's trainer."""

import deepinv
import matplotlib.pyplot as plt
import pywt.data
import torch
from torch.utils.data import DataLoader

import torchdeblur as td

torch.manual_seed(0)
psf = td.psf.gaussian(1.5, 9)
noise = deepinv.physics.GaussianNoise(0.02)
physics = deepinv.physics.Blur(psf[None, None], padding="circular", noise_model=noise)


class Reconstructor(deepinv.models.Reconstructor):
    """DeepInverse calls a model with the data and their physics."""

    def __init__(self):
        super().__init__()
        denoiser = deepinv.models.DnCNN(1, 1, depth=4, nf=16, pretrained=None)
        self.solver = td.PlugAndPlay(denoiser, 3, weight=3, boundary="periodic", learnable=True)

    def forward(self, y, physics, **_):
        return self.solver(y, physics.filter)


scene = torch.tensor(pywt.data.ascent() / 255).float()
tiles = torch.cat([scene, 1 - scene]).unfold(0, 32, 32).unfold(1, 32, 32).reshape(-1, 1, 32, 32)
model = Reconstructor()
deepinv.Trainer(
    model=model,
    physics=physics,
    optimizer=torch.optim.Adam(model.parameters(), 0.003),
    train_dataloader=DataLoader(deepinv.datasets.TensorDataset(x=tiles), 4, shuffle=True),
    online_measurements=True,
    epochs=5,
    device="cpu",
    save_path=None,
    verbose=False,
    show_progress_bar=False,
).train()

with torch.no_grad():
    truth = torch.tensor(pywt.data.camera()[None, None, 60:260, 160:360] / 255).float()
    y = physics(truth)
    results = {"Input": y, "Wiener": td.Wiener(boundary="periodic")(y, psf), "Trained": model(y, physics)}
scores = {name: float(td.metrics.psnr(image, truth)) for name, image in results.items()}
figure, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for axes, (name, image) in zip(panels, results.items(), strict=True):
    axes.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}, {scores[name]:.1f} dB", xticks=[], yticks=[])
figure.savefig("with_deepinverse.jpg")
