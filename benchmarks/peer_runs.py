"""Running the drivers in peers/."""

import json
import platform
import subprocess
from pathlib import Path

PEERS = Path(__file__).parent / "peers"


def run_peer(*arguments):
    """One peer's result, as `peers/peer` prints it. The peer is installed on first use."""
    command = ["sh", PEERS / "peer", *map(str, arguments)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def processor_name():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
