"""scikit-image and DeepInverse, each called the fastest way that it offers."""

import torch


def skimage_rl(y, psf):
    from skimage.restoration import richardson_lucy

    kernel = psf.cpu().numpy()
    images = y.cpu().numpy().reshape(-1, *y.shape[-psf.ndim :])
    return lambda steps: [richardson_lucy(image, kernel, steps, clip=False) for image in images]


def deepinv_blur(y, psf, periodic):
    """DeepInverse's operator, and `y` with its two batch axes."""
    import deepinv

    y, kernel = y.reshape(-1, 1, *y.shape[-psf.ndim :]), psf[None, None]
    if periodic:
        return deepinv.physics.BlurFFT(y.shape[1:], kernel, device=y.device), y
    return deepinv.physics.Blur(kernel, padding="valid", use_fft=True, device=y.device), y


def deepinv_rl(y, psf, *, periodic=False, unfold=False):
    import deepinv

    physics, y = deepinv_blur(y, psf, periodic)
    return lambda steps: deepinv.optim.MLEM(max_iter=steps, unfold=unfold, trainable_params=[])(y, physics)


def deepinv_tv(y, psf, weight):
    """FISTA with the total-variation prior and open borders, from the edge-padded data."""
    import deepinv

    physics, y = deepinv_blur(y, psf, periodic=False)
    reach = psf.shape[-1] // 2
    start = torch.nn.functional.pad(y, (reach,) * 4, mode="replicate")

    def run(steps, watch=None):
        solver = deepinv.optim.FISTA(
            data_fidelity=deepinv.optim.L2(),
            prior=deepinv.optim.TVPrior(n_it_max=10),
            lambda_reg=weight,
            stepsize=1.0,
            max_iter=steps,
            custom_metrics=watch and {"frame": lambda _, __, x: watch(x[0, reach:-reach, reach:-reach])},
        )
        return solver(y, physics, init=(start, start), compute_metrics=bool(watch))

    return run
