"""The run loop: warm-up, thinning, recording, and stopping cleanly on Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from torchirt.engine.recorder import Recorder
from torchirt.models.steps import State


class Chains(Protocol):
    """Chains that advance together."""

    def step(self, sweeps: int = 1) -> None:
        """Advance every chain."""

    @property
    def state(self) -> Any:
        """A snapshot that later steps leave alone."""

    def record(self, states: Sequence[Any]) -> State:
        """The named variables of several snapshots: [snapshots, chains, ...]."""


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that no draw is half recorded. A second one interrupts as usual."""
    pressed = threading.Event()
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def run(
    chains: Chains, recorder: Recorder, warmup: int, draws: int, thin: int, block: int, tick: Callable[[int], object]
) -> bool:
    """Fill the recorder, `block` draws at a time, telling `tick` of the sweeps done. Returns False if interrupted."""
    with deferred_interrupt() as pressed:
        for done in range(0, warmup, block):
            sweeps = min(block, warmup - done)
            chains.step(sweeps)
            tick(sweeps)
            if pressed.is_set():
                return False
        for done in range(0, draws, block):
            states = []
            for _ in range(min(block, draws - done)):
                chains.step(thin)
                states.append(chains.state)
                if pressed.is_set():
                    break
            recorder.add(chains.record(states))
            tick(len(states) * thin)
            if pressed.is_set():
                return False
    return True
