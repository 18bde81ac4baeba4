"""A stack through an aberrated lens, restored with a perfect lens's model and with one fitted to a bead."""

import matplotlib.pyplot as plt
import torch

import torchdeblur as td

lens, voxel = (1.2, 0.52, 1.33), (0.25, 0.1, 0.1)
size = (23, 31, 31)
true_psf = td.psf.widefield(*lens, voxel, size, zernike={6: 0.4, 11: 0.5})  # Astigmatism and spherical.

z, y, x = torch.meshgrid(
    *(step * (torch.arange(n) - n // 2) for n, step in zip((38, 78, 78), voxel, strict=True)), indexing="ij"
)
scene = 8000 * torch.exp(-((((z**2 + y**2 + x**2).sqrt() - 1.4) / 0.12) ** 2))  # A thin shell.
scene[19, 39, 36::6][:2] = 100_000
stack = td.simulate.poisson_noise(td.simulate.blur(scene, true_psf), photons=1, seed=0)
bead = td.simulate.poisson_noise(100 + 100_000 * true_psf, photons=1, seed=1)

results = {"Input": stack}
results["Without beads"] = td.deblur(stack, "widefield:1.2,520,1.33", voxel_size=voxel, iterations=40)
fit = td.psf.fit_pupil(bead, *lens, voxel, terms=(5, 6, 11))
print(fit.describe())
results["Fitted to a bead"] = td.deblur(
    stack, td.psf.widefield(*lens, voxel, size, zernike=fit.zernike), iterations=40
)

truth = td.simulate.visible(scene, true_psf).flatten()
scores = {
    name: float(torch.stack([image.flatten(), truth]).corrcoef()[0, 1]) for name, image in results.items()
}
figure, columns = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for axes, (name, image) in zip(columns, results.items(), strict=True):
    axes.imshow(image[:, 24].clamp_min(0).sqrt(), cmap="magma", aspect=2.5)
    axes.set(title=f"{name}, xz: r = {scores[name]:.2f}", xticks=[], yticks=[])
figure.savefig("with_and_without_beads.jpg")
