"""A 3-D denoiser, trained on a class of stacks, as the prior of a solver for photon counts."""

import matplotlib.pyplot as plt
import torch

import torchdeblur as td


def bodies(count, *shape):
    """Stacks of rounded bodies with sharp edges."""
    field = td.simulate.blur(
        torch.randn(count, 1, *shape), td.psf.gaussian(2.5, spatial_dims=3), boundary="periodic"
    )
    return 0.05 + 0.9 * torch.sigmoid(8 * (field / field.std() - 0.5))


torch.manual_seed(0)
denoiser = td.priors.Denoiser((16, 24), dims=3)
optimiser = torch.optim.Adam(denoiser.parameters(), 0.004)
schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, 600)
for _ in range(600):  # `torchdeblur train unrolled-stacks` does this on your own files, and for longer.
    stacks, level = bodies(4, 16, 16, 16), 0.3 * torch.rand(4) + 0.1
    noisy = td.simulate.gaussian_noise(stacks, sigma=level, spatial_dims=4)
    optimiser.zero_grad()
    (denoiser(noisy, level) - stacks).square().flatten(1).mean(1).log().mean().backward()
    optimiser.step()
    schedule.step()

psf = td.psf.gaussian((1.5, 1.0, 1.0), (9, 7, 7))
scene = bodies(1, 28, 54, 54)[0, 0]
y = td.simulate.poisson_noise(td.simulate.blur(scene, psf), photons=10, seed=0)
with torch.no_grad():
    results = {
        "Input": y,
        "Richardson-Lucy": td.RichardsonLucy(acceleration="auto")(y, psf),
        "Trained prior": td.PlugAndPlay(denoiser, noise="poisson")(y, psf),
    }
truth = td.simulate.visible(scene, psf)
scores = {name: float(td.metrics.snr(image, truth, spatial_dims=3)) for name, image in results.items()}
figure, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for axes, (name, image) in zip(panels, results.items(), strict=True):
    axes.imshow(image[len(image) // 2], cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}, {scores[name]:.1f} dB", xticks=[], yticks=[])
figure.savefig("prior_for_stacks.jpg")
