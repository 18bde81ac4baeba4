"""IQ data of a speckle phantom with a pair of wires, deconvolved blind, beside a control on the envelope."""

import matplotlib.pyplot as plt
import torch

import torchdeblur as td

beam = td.psf.gaussian((2.0, 3.0))
phantom = td.simulate.speckle_phantom((160, 192), axial=2.0, lateral=3.0, iq=True, seed=0)
wires = torch.zeros(160, 192)
wires[24, [92, 99]] = 12 / beam.max()
iq = phantom.frames[0] + td.simulate.blur(wires, beam, boundary="periodic")
iq = iq + 0.03 * torch.randn(iq.shape, dtype=iq.dtype, generator=torch.Generator().manual_seed(1))

results = {"Input": iq, "Richardson-Lucy on the envelope": td.RichardsonLucy(10)(iq.abs(), beam) + 0j}
results["EchoDeconvolution"] = td.ultrasound.EchoDeconvolution()(iq)

scores, (figure, columns) = {}, plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for axes, (name, frame) in zip(columns, results.items(), strict=True):
    line = frame[24, 90:102].abs()
    scores[name] = float(20 * (line.max() / line[5:7].min()).log10())  # The dip between the wires.
    gcnr = td.metrics.gcnr(frame.abs(), phantom.cyst, phantom.tissue)
    axes.imshow(td.ultrasound.bmode(frame, 50, upsample=2), cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}\nDip {scores[name]:.1f} dB, cyst's gCNR {gcnr:.2f}", xticks=[], yticks=[])
figure.savefig("echoes.jpg")
