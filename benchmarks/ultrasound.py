"""`EchoDeconvolution` on wire phantoms, beside controls that only seem to sharpen."""

import numpy as np
import torch
from scipy import ndimage

import torchdeblur as td
from torchdeblur.operators.baseband import demodulated, upsampled

from . import cases
from .measure import table


class Phantom:
    """A file of `us_phantoms`, with its targets in samples."""

    def __init__(self, path):
        self.file = file = np.load(path)
        self.iq, self.step = torch.from_numpy(file["iq"]), np.array([file["dz_mm"], file["dx_mm"]])
        origin = np.array([file["z0_mm"], file["x0_mm"]])
        self.points = [((point[::-1] - origin) / self.step).tolist() for point in file["points_xz_mm"]]
        # Millimetres on the grid that is twice as fine.
        self.z, self.x = (
            origin[i] + self.step[i] / 2 * np.indices(2 * np.array(self.iq.shape))[i] for i in (0, 1)
        )

    def envelope(self, frame):
        if not frame.is_complex():
            return ndimage.affine_transform(
                frame.numpy(), [0.5, 0.5], output_shape=self.z.shape, order=1, mode="nearest"
            )
        return upsampled(demodulated(frame[None]), 2)[0].abs().numpy()

    def widths(self, frame):
        return self.step * np.mean([td.metrics.point_width(frame, point).numpy() for point in self.points], 0)

    def pairs(self, method):
        return self.step * np.mean(
            [td.metrics.closest_pair(self.iq, point, method).numpy() for point in self.points], 0
        )

    def cyst(self, frame):
        """Its gCNR and its contrast in dB, against a ring of tissue."""
        x, z, radius = self.file["discs_xzr_mm"][0]
        distance, envelope = np.hypot(self.x - x, self.z - z) / radius, self.envelope(frame)
        inside, ring = distance < 0.75, (distance > 1.2) & (distance < 1.5)
        contrast = 10 * np.log10(np.square(envelope[ring]).mean() / np.square(envelope[inside]).mean())
        return float(td.metrics.gcnr(envelope, inside, ring)), contrast

    def correlation(self, frame):
        left, right, top, bottom = self.file["speckle_box_mm"]
        box = (self.x > left) & (self.x < right) & (self.z > top) & (self.z < bottom)
        return np.corrcoef(self.envelope(frame)[box], self.file["truth"][box].astype(float))[0, 1]

    def methods(self):
        solver, wire = (
            td.ultrasound.EchoDeconvolution(),
            td.ultrasound.psf_from_wire(self.iq, self.points[len(self.points) // 2 - 1]),
        )
        sigma = (self.widths(self.iq) / self.step / 2.355).tolist()

        def unsharp(iq):
            return (2 * iq.abs() - torch.from_numpy(ndimage.gaussian_filter(iq.abs().numpy(), sigma))).relu()

        return {
            "Input": lambda iq: iq,
            "Unsharp mask on the envelope": unsharp,
            "Richardson-Lucy on the envelope, 10 steps": lambda iq: td.RichardsonLucy(10)(
                iq.abs(), td.psf.gaussian(sigma)
            ),
            "`EchoDeconvolution`": solver,
            "The same, with a wire's phase": lambda iq: solver(iq, wire),
        }


def _rows(phantom, simulated):
    for name, method in phantom.methods().items():
        frame = method(phantom.iq)
        row = [
            name,
            "{:.3f}, {:.3f}".format(*phantom.widths(frame)),
            "{:.3f}, {:.3f}".format(*phantom.pairs(method)),
        ]
        if simulated:
            row += ["{:.2f}, {:.1f}".format(*phantom.cyst(frame)), f"{phantom.correlation(frame):.3f}"]
        yield row


@torch.no_grad()
def run(device):
    real, simulated = (
        Phantom(cases.data() / "us_phantoms" / f"{name}.npz")
        for name in ("gammex_wires_shallow", "pymust_dev")
    )
    heads = ("−6 dB width", "Closest pair")
    return f"""\
Widths and distances are in mm, axial then lateral, and are means over the isolated points. A pair is two copies of a point's echo in
phase, with a dip of 1.3 dB. The method's constants were chosen on these two frames, and the wire is one of the points. The controls
take a Gaussian of the points' own width.

{table(("Simulated by PyMUST", *heads, "Cyst: gCNR, contrast in dB", "Speckle's correlation with the truth"), list(_rows(simulated, True)))}

{table(("Nylon wires (Garcia et al., 2013)", *heads), list(_rows(real, False)))}
"""
