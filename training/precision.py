"""Whether a device is worth training on in bfloat16."""

import torch

_CPU_FEATURES = ("avx512_bf16", "amx_bf16")


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in bfloat16. Where torch emulates it, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # A torch that does not list the CPU's features gets float32.
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and any(features.get(name) for name in _CPU_FEATURES)
