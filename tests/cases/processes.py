"""A run in a process of its own, so that its start-up and its memory can be measured."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_SCRIPT = """
import json, sys, fastigapw
table = fastigapw.run(json.loads(sys.argv[1]), threads=int(sys.argv[2])).to_dict()
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([table, int(peak.split()[1]) * 1024]))
"""


def python(script, folder=ROOT, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    return subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True)


def command_for(source, threads=1):
    """It prints a JSON list: the result, and the peak of the resident memory in bytes."""
    return [sys.executable, "-c", _SCRIPT, json.dumps(source), str(threads)]


def peak_memory(source):
    done = subprocess.run(command_for(source), cwd=ROOT, capture_output=True, check=True)
    return json.loads(done.stdout)[1]
