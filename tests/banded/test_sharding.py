"""Sharded batches, on four virtual devices and across two processes."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

SCRIPT = str(Path(__file__).with_name("sharded.py"))
ISOLATED = ["unshare", "--net", "--uts", "--map-root-user"]

# Runs in a network namespace of its own, whose only interface is the loopback one.
TWO_PROCESSES = """
import fcntl, socket, struct, subprocess, sys
SIOCSIFFLAGS, UP = 0x8914, 1
with socket.socket() as control:
    fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", UP))
socket.sethostname("localhost")
hosts = [subprocess.Popen([sys.executable, sys.argv[1], "native", i, "29500"]) for i in "01"]
try:
    sys.exit(any([host.wait(400) for host in hosts]))
finally:
    for host in hosts:
        host.kill()
"""


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout.count("sharded")


@pytest.mark.parametrize("name", ["native", "portable"])
@pytest.mark.sampled
def test_four_devices(name):
    assert run(sys.executable, SCRIPT, name) == 1


def test_two_processes():
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep gloo's sockets on loopback")
    assert run(*ISOLATED, sys.executable, "-c", TWO_PROCESSES, SCRIPT) == 2
