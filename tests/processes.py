"""Running the package in a process of its own."""

import os
import socket
import subprocess
import sys
import tempfile

from .quick_compiling import AS_USERS

ENVIRONMENT = os.environ | {"PYTHONUTF8": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": str(not AS_USERS)}
# The command runs as it does for users, with a cache, but not with theirs.
_CACHE = tempfile.TemporaryDirectory()
ENVIRONMENT |= {"XDG_CACHE_HOME": _CACHE.name}


def python(*words, cwd=None, env=ENVIRONMENT, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, cwd=cwd, env=env, timeout=400, **options)


def succeed(*words, **options):
    finished = python(*words, **options)
    assert finished.returncode == 0, finished.stderr.decode()
    return finished.stdout.decode()


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]
