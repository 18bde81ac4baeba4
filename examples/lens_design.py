"""A lens's Zernike terms are learned through a solver, so that one PSF restores a scene at any focus."""

import matplotlib.pyplot as plt
import pywt.data
import torch

import torchdeblur as td

torch.manual_seed(0)
tiles = torch.tensor(pywt.data.ascent() / 255).float().unfold(0, 80, 48).unfold(1, 80, 48).reshape(-1, 80, 80)
optics = {"na": 0.3, "wavelength": 0.55, "refractive_index": 1.0, "voxel_size": (10.0, 0.6)}
lens = td.PSFModel("widefield", (5, 25, 25), learn=["zernike"], zernike={11: 0.0}, **optics)
solver = td.Wiener(6)


def restore(scenes, psfs):
    """Each scene at five distances, restored with the mean PSF since the distance is not known."""
    psfs = psfs / psfs.sum((1, 2), keepdim=True)
    y = td.simulate.blur(scenes[:, None].expand(-1, 5, -1, -1), psfs[None])
    x = solver(td.simulate.gaussian_noise(y, sigma=0.002), psfs.mean(0))
    return x, td.metrics.psnr(x, td.simulate.visible(scenes, psfs[0])[:, None].expand_as(x)).mean()


perfect = lens().detach()
# A perfect lens is a stationary point, so start beside it. Piston, tilt and defocus stay at zero.
free = torch.arange(11) >= 4
lens.changes["zernike"].data = 0.2 * torch.randn(11) * free
optimiser = torch.optim.Adam(lens.parameters(), 0.08)
for _ in range(60):
    optimiser.zero_grad()
    (-restore(tiles[torch.randint(70, (2,))], lens())[1]).backward()
    lens.changes["zernike"].grad *= free
    optimiser.step()

scores, (figure, rows) = {}, plt.subplots(2, 3, figsize=(7.5, 5.2), layout="constrained")
for row, (name, psfs) in zip(rows, {"Perfect": perfect, "Learned": lens().detach()}.items(), strict=True):
    x, score = restore(tiles[80:], psfs)
    scores[name] = float(score)
    panels = {
        f"{name} lens: {score:.1f} dB": torch.cat([*psfs[::2]], 1).sqrt(),
        "In focus": x[3, 2],
        "20 µm off": x[3, 0],
    }
    for axes, (title, image) in zip(row, panels.items(), strict=True):
        axes.imshow(image, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig("lens_design.jpg")
