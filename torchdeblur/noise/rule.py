"""The learned rule for how far to trust blurred data."""

from typing import Any

import torch
from torch import Tensor, nn

from .._utils.batch import root
from .._utils.checks import whole_number
from .advice import OUTPUTS, Advice, Prediction, advise, whole_excess
from .bands import SPECTRAL_FEATURES, Normalised, spectral_features
from .choices import EXCESS, Family
from .estimation import flat_inputs
from .features import FEATURES, gather_evidence
from .perceptron import Perceptrons, outputs, shipped_tensor, shipped_weights
from .sparsity import CURVE_FEATURES

# The quick form reads no more of a periodogram than this, as many as an image of 128² has.
_QUICK_FREQUENCIES = 2**13
# Few cases say what linear light gains, and a larger network would learn them by heart.
_DECODING_WIDTH = 8


class NoiseRule(nn.Module):
    """Reads the data's frequency bands, and predicts what a solver gains at each level of trust in them.

    With the right PSF and white noise, a high-pass filter measures all that a solver must know. Anything
    else, from a JPEG to a PSF that is too wide, puts errors where that filter does not look. The rule answers
    with two numbers: a larger noise level, and the fraction of the solver's change to apply. It never draws a
    pixel.

    A new one is untrained. `td.load("noise-rule")` is the one that `td.restore` and the solvers use, and
    `torchdeblur train noise-rule` trains another.

    Args:
        width: The units in each of the two hidden layers.
        members: The networks that are averaged.

    Attributes:
        full: The networks that read all features.
        quick: A smaller one for a solver that is called as a layer. It reads only the periodogram.
        decoding: A tiny one for what a picture gains in linear light. It reads only the signs of a curve.
        typical: The mean features in training.
        whitening: The matrix that turns their deviations from it into uncorrelated ones of variance 1.

    Shape:
        `y` is `(..., *space)`, with as many axes of space as `psf` has. Each field of the advice is `(...)`.

    Examples:
        A JPEG hides most of its errors from a high-pass filter:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:230, 200:330]) / 255, td.psf.gaussian(1.5)
        >>> y = td.simulate.gaussian_noise(td.simulate.blur(scene, psf), sigma=0.01, seed=0)
        >>> y = td.simulate.jpeg(y, 80)
        >>> advice = td.load("noise-rule")(y, psf, td.BOA())
        >>> bool(advice.sigma > 5 * td.noise.estimate_sigma(y)), float(advice.strength)
        (True, 1.0)
    """

    typical: Tensor
    whitening: Tensor

    def __init__(self, width: int = 128, members: int = 4) -> None:
        super().__init__()
        self.width, self.members = whole_number("width", width), whole_number("members", members)
        self.full = Perceptrons(FEATURES, width, sum(OUTPUTS), members)
        self.quick = Perceptrons(SPECTRAL_FEATURES, width, len(EXCESS), 1)
        self.decoding = Perceptrons(CURVE_FEATURES + 1, _DECODING_WIDTH, 1, 1)
        self.register_buffer("typical", torch.zeros(FEATURES))
        self.register_buffer("whitening", torch.zeros(FEATURES, FEATURES))

    def forward(self, y: Tensor, psf: Any, solver: Any = None, *, mask: Tensor | None = None) -> Advice:
        """Advise on some images.

        Args:
            y: The blurred images.
            psf: Their PSF, with 1 to 3 axes.
            solver: The solver that is to restore them; by default, one like `td.TotalVariation`.
            mask: True where a pixel is valid. NaN and infinite pixels are left out too.

        Returns:
            The advice.
        """
        image, valid, kernel, axes = flat_inputs(y, psf, mask)
        evidence = gather_evidence(image, valid, kernel)
        family: Family = "variational" if solver is None else solver.capabilities.family
        advice = advise(predict(evidence.features, family, self), evidence)
        return Advice._make(field.reshape(axes) for field in advice)


def predict(features: Tensor, family: Family | Tensor, rule: NoiseRule | None = None) -> Prediction:
    """The mean prediction of a rule's networks; by default, of the shipped rule's."""
    weights = shipped_weights("full", features) if rule is None else rule.full.weights(features)
    mean = Prediction._make(field.mean(0) for field in Prediction.of(outputs(weights, features, family)))
    typical, whitening = (
        shipped_tensor(name, features) if rule is None else getattr(rule, name).to(features)
        for name in ("typical", "whitening")
    )
    return mean._replace(novelty=root(((features - typical) @ whitening).square().mean(1, keepdim=True)))


def predict_decoding(features: Tensor, rule: NoiseRule | None = None) -> Tensor:
    """The dB that the network gains in linear light, for sRGB pictures as they are stored."""
    weights = shipped_weights("decoding", features) if rule is None else rule.decoding.weights(features)
    return outputs(weights, features[:, -len(weights["centre"]) :], "network")[0, :, 0]


def quick_excess(image: Tensor, mask: Tensor, psf: Tensor, noise: Tensor, family: Family) -> Tensor:
    """The shipped rule's `Advice.excess` from the periodogram alone, for a batch that is of a size near 1."""
    data = Normalised.of(image, mask, psf, noise)
    features = spectral_features(data, _QUICK_FREQUENCIES)
    rungs = outputs(shipped_weights("quick", image), features, family)[0]
    return whole_excess(rungs).reshape(data.deviation.shape) * data.deviation
