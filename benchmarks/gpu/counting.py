"""Compile for a GPU that is not there, and count what the optimised program would do."""

import dataclasses
import functools
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# From NVIDIA's data sheets: the 40 GB A100, and the SXM H100.
_COMMON = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_KEYS = "core_count", "fpus_per_core", "clock_rate_ghz", "memory_bandwidth"
DEVICES = {  # the compute capability; shared memory in kB, L2 in MB and memory in GB; `_KEYS`
    "A100": (8, 164, 40, 40, (108, 64, 1.41, 1555 * 10**9)),
    "H100": (9, 228, 50, 80, (132, 128, 1.98, 3350 * 10**9)),
}
_NO_KERNEL = re.compile(r"parameter|constant|bitcast|.*tuple.*|opt-barrier|after-all|.*-done")
_INSTRUCTION = re.compile(r" +(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")

# By the name of a scope: the rounds of a loop, or the branch of a conditional (1 for true).
Usual = Mapping[str, float]


class Cost(NamedTuple):
    """What one call would take.

    Attributes:
        traffic: The bytes that the kernels read and write, over those of a copy of the first input.
        launches: Of kernels, of copies, and of library calls.
        waits: How often the host must read a condition from the device.
        temporary: XLA's own figure, over the size of the first input.
        seconds: To trace and compile.
    """

    traffic: float
    launches: float
    waits: float
    temporary: float
    seconds: float


@dataclasses.dataclass
class Instruction:
    name: str
    nbytes: int
    opcode: str
    operands: list[str]
    rest: str

    def called(self, key: str) -> list[str]:
        found = re.search(rf"\b{key}=(\{{.*?\}}|%[^\s,]+)", self.rest)
        return re.findall(r"%([^\s,}]+)", found[1]) if found else []

    @property
    def scope(self) -> str:
        """The name that the source gave this loop or branch, if any."""
        found = re.search(r'op_name="[^"]*?(\w+)\)*/(?:while|cond)"', self.rest)
        return found[1] if found else ""


Computation = dict[str, Instruction]


def cost(function: Callable[..., Any], *shapes: Any, device: str = "A100", usual: Usual) -> Cost:
    """Of a function of float32 arrays."""
    start, program = time.perf_counter(), compiled_for(device, function, *shapes)
    seconds, size = time.perf_counter() - start, 4 * math.prod(shapes[0])
    rows = [row[1:] for row in executed(program.as_text(), usual)]
    moved, launches, waits = (sum(column) for column in zip(*rows, strict=True))
    temporary = program.memory_analysis().temp_size_in_bytes
    return Cost(moved / (2 * size), launches, waits, temporary / size, seconds)


def compiled_for(device: str, function: Callable[..., Any], *shapes: Any) -> Any:
    arguments = [jax.ShapeDtypeStruct(s, "float32", sharding=_sharding(device)) for s in shapes]
    return jax.jit(function).lower(*arguments).compile()


@functools.cache
def _sharding(device: str) -> jax.NamedSharding:
    major, shared, cache, memory, figures = DEVICES[device]
    fields = _COMMON | dict(zip(_KEYS, figures, strict=True))
    fields |= {"l2_cache_size": cache * 2**20, "device_memory_size": memory * 10**9}
    fields["shared_memory_per_core"] = shared * 1024
    fields["shared_memory_per_block_optin"] = (shared - 1) * 1024
    fields["cuda_compute_capability"] = f"{{ major: {major} }}"
    info = " ".join(f"{key}: {value}" for key, value in fields.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "{device}" gpu_device_info {{ {info} }}'
    )
    jax.devices()  # which discovers the plug-in
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    return jax.NamedSharding(jax.sharding.Mesh(found.devices, ("gpu",)), jax.P())


def executed(text: str, usual: Usual) -> Iterator[tuple[Instruction, float, float, float]]:
    """Each instruction that runs, with its bytes, launches and waits in all.

    A conditional that `usual` does not name counts as its dearest branch.
    """
    module, entry = _parsed(text)

    def walk(name: str, times: float) -> Iterator[tuple[Instruction, float, float, float]]:
        for one in module[name].values() if times else ():
            if one.opcode == "while":
                fixed = re.search(r"known_trip_count\W+n\W+(\d+)", one.rest)
                rounds = int(fixed[1]) if fixed else usual[one.scope]
                if not fixed:
                    yield one, 0, 0, times * (rounds + 1)
                    yield from walk(*one.called("condition"), times * (rounds + 1))
                yield from walk(*one.called("body"), times * rounds)
            elif one.opcode == "conditional":
                names = one.called("branch_computations")
                names = names or one.called("false_computation") + one.called("true_computation")
                names = [names[int(usual[one.scope])]] if one.scope in usual else names
                yield one, 0, 0, times
                yield from max((list(walk(n, times)) for n in names), key=_bytes_of)
            elif one.opcode in ("call", "async-start"):
                yield from walk(*(one.called("to_apply") or one.called("calls")), times)
            elif one.opcode in ("fusion", "fusion-start"):
                yield one, times * _fused_bytes(module[one.called("calls")[0]]), times, 0
            elif not _NO_KERNEL.fullmatch(one.opcode):
                read = sum(module[name][operand].nbytes for operand in one.operands)
                yield one, times * (read + one.nbytes), times, 0

    return walk(entry, 1)


def _bytes_of(rows: list[Any]) -> float:
    return sum(row[1] for row in rows)


def _fused_bytes(body: Computation) -> int:
    """A kernel reads only the slices that it takes, and updates an array in place."""
    users: dict[str, list[Instruction]] = {name: [] for name in body}
    for one in body.values():
        for operand in set(one.operands):
            users[operand].append(one)

    def read(array: Instruction) -> int:
        parts = []
        for user in users[array.name]:
            whole = user.operands[0] == array.name
            if user.opcode == "bitcast":
                parts.append(read(user))
            elif whole and user.opcode in ("slice", "dynamic-slice", "gather"):
                parts.append(user.nbytes)
            elif not (whole and user.opcode == "dynamic-update-slice"):
                parts.append(array.nbytes)
        return min(array.nbytes, sum(parts)) if users[array.name] else array.nbytes

    def is_in_place(update: Instruction) -> bool:
        target = body[update.operands[0]]
        while target.opcode in ("bitcast", "dynamic-update-slice"):
            target = body[target.operands[0]]
        return target.opcode == "parameter"

    updates = [i for i in body.values() if i.opcode == "dynamic-update-slice" and is_in_place(i)]
    written = sum(body[i.operands[1]].nbytes for i in updates)
    written += max(0, [*body.values()][-1].nbytes - sum(i.nbytes for i in updates))
    return written + sum(read(one) for one in body.values() if one.opcode == "parameter")


def _parsed(text: str) -> tuple[dict[str, Computation], str]:
    module: dict[str, Computation] = {}
    for block in re.finditer(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        found = filter(None, map(_INSTRUCTION.match, block[2].splitlines()))
        module[block[1]] = {
            name: Instruction(
                name, _nbytes(shape), opcode, re.findall(r"%([^\s,]+)", of), rest or ""
            )
            for name, shape, opcode, of, rest in (line.groups() for line in found)
        }
    return module, re.findall(r"^ENTRY %(\S+)", text, re.M)[0]


def _nbytes(shape: str) -> int:
    total = 0
    for kind, sizes in re.findall(r"(\w+)\[([\d,]*)\]", shape):
        bits = int(re.sub(r"\D", "", kind) or 8)
        total += math.prod(map(int, filter(None, sizes.split(",")))) * bits // 8
    return total
