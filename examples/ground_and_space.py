"""A field from the ground, restored to look at and to measure, beside a space telescope's view of it.

With no arguments the field is simulated. Give three FITS files for real data: the image from the ground, its
PSF, and Hubble's image of the same area. Of a cube, the middle band is taken.
"""

import sys

import matplotlib.pyplot as plt
import torch

import torchdeblur as td

paths = [word for word in sys.argv[1:] if word.endswith(".fits")]
if paths:
    cubes = [torch.tensor(td.io.read(path).data).float() for path in paths]
    ground, psf, space = (cube[len(cube) // 2] if cube.ndim == 3 else cube for cube in cubes)
else:
    y, x = torch.meshgrid(*[torch.arange(104.0) - 52] * 2, indexing="ij")
    radius, angle = torch.hypot(y, 0.8 * x) + 0.5, torch.atan2(y, x)
    scene = 250 * torch.exp(-radius / 6) * (1 + 0.8 * torch.cos(2 * angle - 5 * radius.log()))
    scene[[32, 35, 70, 74], [70, 73, 33, 68]] += torch.tensor([3000.0, 2000, 4000, 400])
    psf = td.psf.moffat(4.0, 3.0, 33)
    ground = td.simulate.gaussian_noise(td.simulate.blur(scene, psf), sigma=1.0, seed=0)
    space = td.simulate.blur(scene, td.psf.gaussian(0.7, 33))

matched = td.restore(ground, psf, target_fwhm="auto")
print(*matched.notes, sep="\n")
results = {
    "From the ground": ground,
    f"To a target of {matched.target_fwhm:.1f}": torch.tensor(matched.image.data),
}
results["No settings"] = td.deblur(ground, psf)

if space.shape == ground.shape:
    scores = {name: float(td.metrics.psnr(image, space)) for name, image in results.items()}
figure, columns = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
for axes, (name, image) in zip(columns, (results | {"From space": space}).items(), strict=True):
    axes.imshow(
        (10 * image / image.quantile(0.99)).asinh(), cmap="magma", vmin=-0.3, vmax=4.5, origin="lower"
    )
    axes.set(title=name, xticks=[], yticks=[])
figure.savefig("ground_and_space.jpg")
