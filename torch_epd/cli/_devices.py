"""The device that a command runs on."""

import torch


def available_device(name: str) -> torch.device:
    try:
        torch.ones(1, device=name).item()
    except Exception as error:  # Each back end that is missing has its own kind.
        cause = str(error).partition("\n")[0]
        raise ValueError(f"the device {name!r} is not available: {cause:.100}") from None
    return torch.device(name)
