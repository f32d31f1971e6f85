"""Private machines, made of namespaces, in which unpacked Debian packages run as if installed."""

import ctypes
import os
import socket
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import Process, program

PEERS = Path(os.environ.get("DNSBL_PEERS", "/var/cache/dnsbl-peers"))
_CLONE_NEWNET = 0x40000000
_PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# $1 is a scratch directory, and $2 the unpacked tree, if any. Changes stay in memory.
_BOOT = """
mount -t tmpfs scratch "$1"
for name in usr etc var opt; do
    mkdir -p "$1/$name/upper" "$1/$name/work"
    lower=/$name
    if [ -n "$2" ] && [ -d "$2/$name" ]; then
        # A layer may not lie inside another, as a tree under /var does.
        if [ $name = var ]; then cp -a "$2/var/." "$1/var/upper"; else lower=$2/$name:$lower; fi
    fi
    mount -t overlay -o "lowerdir=$lower,upperdir=$1/$name/upper,workdir=$1/$name/work" root /$name
done
mount -t tmpfs -o mode=755 run /run
mount -t tmpfs shm /dev/shm
mkdir -m 1777 /run/lock
hostname mx.example.test
rm -f /etc/resolv.conf /etc/hosts
echo 'nameserver 127.0.0.1' > /etc/resolv.conf
printf '127.0.0.1 localhost\\n::1 localhost\\n192.0.2.1 mx.example.test mx\\n' > /etc/hosts
echo booted
while :; do sleep 3600 & wait; done
"""
# A program that logs through /dev/log needs a /dev of its own.
_PRIVATE_DEV = """
mkdir /run/dev; cd /run/dev
for name in null zero random urandom; do touch $name; mount --bind /dev/$name $name; done
mount --rbind /run/dev /dev
"""


@contextmanager
def private_network(*addresses):
    """Moves this thread, and all it starts, to a network that is only a loopback interface."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as outside:
        assert libc.unshare(_CLONE_NEWNET) == 0, "these tests need root, to make namespaces"
        try:
            commands = ["link set lo up"]
            commands += [f"addr add {one} dev lo {'nodad' * (':' in one)}" for one in addresses]
            script = "".join(f"{command}\n" for command in commands)
            subprocess.run([program("ip"), "-batch", "-"], input=script, text=True, check=True)
            yield
        finally:
            assert libc.setns(outside.fileno(), _CLONE_NEWNET) == 0


class Machine:
    """Its own /usr, /etc, /var, /opt, /run and processes. Closing it ends them all."""

    def __init__(self, directory, peer=None):
        assert not peer or (PEERS / peer).is_dir(), f"{peer} is not unpacked; run .ci/peers.sh"
        self.directory = directory
        (directory / "scratch").mkdir(parents=True)
        namespaces = [
            "--mount",
            "--uts",
            "--ipc",
            "--pid",
            "--fork",
            "--kill-child",
            "--mount-proc",
        ]
        arguments = [directory / "scratch", PEERS / peer if peer else ""]
        init = Process(
            ["unshare", *namespaces, "sh", "-ec", _BOOT, "boot", *arguments],
            directory / "boot.out",
            env={"PATH": _PATH},
        )
        self._processes = [init]
        init.wait_for_log("booted")
        self._pid = Path(f"/proc/{init.pid}/task/{init.pid}/children").read_text().strip()

    def path(self, name):
        """One of its files, as seen from outside."""
        return Path(f"/proc/{self._pid}/root{name}")

    def append(self, name, text):
        self.path(name).parent.mkdir(parents=True, exist_ok=True)
        with self.path(name).open("a") as file:
            file.write(text)

    def run(self, script, status=0, **options):
        """Runs shell commands and returns their output."""
        result = subprocess.run(
            self._entering(script),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=170,
            **{"env": {"PATH": _PATH}, **options},
        )
        assert status in (None, result.returncode), result.stdout
        return result.stdout

    def start(self, script):
        log = self.directory / f"{len(self._processes)}.out"
        self._processes.append(Process(self._entering(script), log, env={"PATH": _PATH}))
        return self._processes[-1]

    @contextmanager
    def syslog(self, log):
        """Appends the machine's syslog messages to the file."""

        def copy():
            for message in iter(lambda: receiver.recv(65536), b""):
                with log.open("ab") as file:
                    file.write(message.rstrip(b"\n\0") + b"\n")

        log.touch()
        self.run(_PRIVATE_DEV)
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as receiver:
            receiver.bind(str(self.path("/run/dev/log")))
            self.path("/run/dev/log").chmod(0o666)
            (thread := threading.Thread(target=copy, daemon=True)).start()
            try:
                yield log
            finally:
                receiver.shutdown(socket.SHUT_RD)
                thread.join()

    def _entering(self, script):
        return ["nsenter", "-t", self._pid, "-m", "-u", "-i", "-p", "-n", "sh", "-ec", script]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            process.kill()
