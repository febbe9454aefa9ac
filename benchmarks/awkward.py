"""The property test of `tests/selection/test_awkward_data.py`, at length.

    python -m benchmarks.awkward [curves of each kind]

Each curve is compared with 120-digit arithmetic. `tests/awkward.py` draws them, and has the
tolerances. They have steps in `x` up to nine decades apart, weights over up to twelve decades,
gaps, offsets, and units from 1e-12 to 1e12. A curve is flagged if it has a warning about precision,
or is refused.
"""

import collections
import itertools
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from tests.awkward import draw, judge

KINDS = [(48, 1), (48, 2), (48, 3), (48, 4), (150, 3)]  # length and order

if __name__ == "__main__":
    each, first = int(sys.argv[1]) if sys.argv[1:] else 250, 10_000
    print("| dtype | Grid | Curves | Right | Right, flagged | Wrong, flagged | Wrong, unflagged |")
    print("|---" * 7 + "|")
    for dtype, uneven in itertools.product(("float32", "float64"), (False, True)):
        counts = collections.Counter()
        for d, order in KINDS:
            for seed in range(first, first := first + each):
                verdict = judge(**draw(seed, d, dtype, order, uneven))
                wrong = any(error > 1 for error, _ in verdict.values())
                silent = any(error > 1 and not flagged for error, flagged in verdict.values())
                flagged = any(flagged for _, flagged in verdict.values())
                counts[3 if silent else 2 if wrong else int(flagged)] += 1
                if silent:
                    print(
                        f"unflagged: {(seed, d, dtype, order, uneven)} {verdict}", file=sys.stderr
                    )
        row = " | ".join(f"{n:,}" for n in (counts.total(), *(counts[k] for k in range(4))))
        print(f"| {dtype} | {'clustered' if uneven else 'even'} | {row} |", flush=True)
