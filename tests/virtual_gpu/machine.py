"""What the virtual machine poses as, and what it has seen."""

import threading
from dataclasses import dataclass, field


class KernelFault(AssertionError):
    """Something that a real GPU would have crashed on, or silently got wrong."""


@dataclass(eq=False)
class Card:
    name: str = "Virtual GPU"
    capability: int = 86
    memory: int = 2**30
    bus_id: str = "0000:01:00.0"
    processors: int = 1
    threads_per_processor: int = 128
    reports_power: bool = True
    reports_energy: bool = True
    used: int = 0
    launches: list = field(default_factory=list)  # (kernel, blocks, threads, stream)
    uploads: list = field(default_factory=list)  # arrays


@dataclass(eq=False)
class Machine:
    cards: list = field(default_factory=lambda: [Card()])
    driver: int = 13020
    status: int = 0  # what counting the devices fails with
    import_error: Exception | None = None
    has_nvrtc: bool = True
    order: int = 0  # 0 runs threads forwards, 1 backwards, and any other seeds a shuffle
    edit_ptx: object = None  # plants a fault
    on_allocate: object = None  # called with the size; may raise
    on_launch: object = None  # called with the kernel's name, when the launch is waited for
    pool_limit: int = 0
    lock: object = field(default_factory=threading.RLock)
