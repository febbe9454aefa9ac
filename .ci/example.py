"""Runs the README's example on the installed package, and checks that it used this back end."""

import platform
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxlib

import smoothax as sx

warnings.simplefilter("error")
warnings.filterwarnings("ignore", "smoothax's CPU kernel")
readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
names: dict[str, Any] = {}
exec(readme.split("```python")[1].split("```")[0], names)

raw, left = (((z - names["truth"]) ** 2).mean() for z in (names["y"], names["denoised"].values))
assert left < raw / 5, (left, raw)
assert sx.backend() == sys.argv[1], sx.backend()
assert Path(sx.__file__).with_name("py.typed").exists()
print(
    f"smoothax {sx.__version__}, {sx.backend()}; Python {platform.python_version()}, "
    f"jaxlib {jaxlib.__version__}"
)
