"""Record what a release computes and stores. Run it with that release installed.

PYTHONPATH=tests python tests/released/record.py 2
"""

import importlib
import json
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from released.program import run, signatures
from released.stored import labels as labels_of

suffix = sys.argv[1] if sys.argv[1] != "1" else ""
program, stored = (importlib.import_module(f"released.{n}{suffix}") for n in ("program", "stored"))
folder, values, labels = Path(__file__).with_name(f"format{sys.argv[1]}"), {}, {}
folder.mkdir()
for name, make in stored.MAKERS.items():
    made = make(1)
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(made))
    if name not in stored.NO_LEAVES:
        eqx.tree_serialise_leaves(folder / f"{name}.eqx", made)
    used = stored.use(made)
    values |= {f"{name}.{k}": np.asarray(value, float) for k, value in enumerate(used)}
    labels[name] = list(map(labels_of, used))
with jax.enable_x64():
    for part in program.PARTS:
        values |= {f"{part.__name__}.{k}": value for k, value in enumerate(run(part))}
np.savez_compressed(folder / "values.npz", **values)
for name, table in (("labels", labels), ("signatures", signatures())):
    lines = (f"{json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
    (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
