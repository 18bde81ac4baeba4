import gc
import os
import sys
from pathlib import Path

import pytest
import torch

try:
    from benchmarks import simulated
except ImportError:  # The simulated device needs a newer torch than the library does.
    simulated, collect_ignore = None, ["devices"]

# The suite runs in parallel processes; more threads in each would only fight for the cores.
torch.set_num_threads(1)
# torch and the collected tests are millions of objects, which the collector would go through far too often.
gc.set_threshold(100_000)

PRESENT = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
# The simulated MPS device has every rule of the simulated CUDA one, and more.
DEVICES = ["cpu", pytest.param("cuda", marks=() if PRESENT["cuda"] else pytest.mark.slow), "mps"]


@pytest.fixture(scope="session")
def data():
    """The folder of public test images."""
    folder = os.environ.get("TORCHDEBLUR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHDEBLUR_DATA to the folder of test images")
    return Path(folder)


@pytest.fixture(params=DEVICES)
def device(request):
    """Each kind of device: the real one if it is present, or else one simulated under its rules."""
    if PRESENT[request.param]:
        yield torch.device(request.param)
        return
    if simulated is None:
        pytest.skip("the simulated device needs a newer torch")
    with simulated.Simulation(request.param):
        yield simulated.DEVICE


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _networks_in_float32(monkeypatch):
    """The tolerances are those of float32, whatever this machine has."""
    monkeypatch.setattr("torchdeblur.priors.denoiser.has_bfloat16", lambda device: False)


@pytest.fixture(scope="module")
def process_group(tmp_path_factory):
    store = torch.distributed.FileStore(str(tmp_path_factory.mktemp("group") / "store"), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()
