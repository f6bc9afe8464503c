"""Choosing a device, and how much of its memory to use."""

import re

import psutil
import torch

from torchirt.errors import InputError, TooLargeError

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def resolve_device(device: str | torch.device) -> torch.device:
    """The device to run on. "auto" is CUDA where there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", str(device)):
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {str(device)!r}")
    chosen = torch.device(device)
    if chosen.type == "cpu":
        return chosen
    if not torch.cuda.is_available() or (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device {str(device)!r} was asked for, but PyTorch finds no such CUDA device; use 'cpu' or 'auto'"
        )
    return torch.device("cuda", torch.cuda.current_device() if chosen.index is None else chosen.index)


def free_memory(device: torch.device) -> int:
    """Bytes that could be allocated now."""
    return int(torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else psutil.virtual_memory().available)


def memory_budget(memory: float | str | None, device: torch.device) -> int:
    """Bytes from a number or a size such as "4GB". By default, most of what is free."""
    if memory is None:
        return int(0.8 * free_memory(device))
    size = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)i?b?\s*", str(memory).lower())
    if size is None or float(size[1]) <= 0:
        raise InputError(f"memory must be a positive number of bytes or a size such as '4GB', not {memory!r}")
    return int(float(size[1]) * _UNITS[size[2]])


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, PyTorch raises a plain RuntimeError."""
    on_cpu = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return on_cpu or isinstance(error, MemoryError | torch.OutOfMemoryError | TooLargeError)


def shown_bytes(count: float) -> str:
    """A size for a message."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
