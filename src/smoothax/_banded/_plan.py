"""How to cut up work to suit a kind of device."""

import dataclasses
import math

_SHORTEST_CHUNK = 16


@dataclasses.dataclass(frozen=True)
class Plan:
    """The sizes for one kind of device.

    Attributes:
        unroll: The most points that one turn of a sweep's loop takes. A GPU launches a few kernels
            for each turn.
        threads: How many lanes fill the device, or 0 if low depth gains nothing there.
        long: The length from which a few curves are solved faster in low depth than by a sweep.
        dense: The longest shared system that is applied as one matrix.
        entries: How many numbers a piece of a batch may always hold.
        grows: Whether that rises to a multiple of the batch, since each piece costs its launches.
    """

    unroll: int
    threads: int
    long: int
    dense: int
    entries: int
    grows: bool

    def chunk(self, curves: int, length: int) -> int:
        """The length of chunk that just fills the device, or 0 to leave the curves whole."""
        if not self.threads:
            return 0
        size = max(_SHORTEST_CHUNK, 2 ** math.ceil(math.log2(curves * length / self.threads)))
        return size if 4 * size <= length else 0

    def is_deep(self, curves: int, length: int) -> bool:
        """Whether a sweep would leave the device idle for longer than low depth's extra work takes.

        That work is about a hundred times a sweep's.
        """
        return length >= self.long and 512 * curves <= self.threads

    def piece(self, curves: int, length: int, arrays: int, copies: float) -> int:
        """How many curves to take at once, if each needs so many arrays.

        Where it `grows`, they may hold as much as so many `copies` of the batch.
        """
        entries = max(self.entries, copies * curves * length * self.grows)
        return max(1, int(entries / (arrays * length)))


CPU = Plan(unroll=1, threads=0, long=0, dense=128, entries=2**21, grows=False)
GPU = Plan(unroll=8, threads=2**17, long=4096, dense=1024, entries=2**26, grows=True)
