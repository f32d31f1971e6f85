"""Boots the Debian system of .ci/debian.sh under real systemd, with systemd-nspawn.

The machine's changes stay in memory, and its network is one link to a second namespace, from which
the clients come. Namespaces and mounts have no names outside, so they end with their processes.
"""

import os
import re
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.support.machine import PEERS
from tests.support.processes import Process, children_of, program, wait_until

ROOT = Path(__file__).parents[2]
CLIENTS = [f"203.0.113.{last}" for last in range(25, 30)]
_ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}
# $1 is a scratch directory, $2 the system, and the rest are cgroups. Status 133 means reboot.
_BOOT = """
scratch=$1 base=$2; shift 2
for group; do echo $$ > "$group/cgroup.procs"; done
mount -t tmpfs scratch "$scratch"
mount -t tmpfs run /run
cd "$scratch"; mkdir upper work root
mount -t overlay -o "lowerdir=$base,upperdir=upper,workdir=work" root root
ip link set lo up
echo prepared
until [ -e go ]; do sleep 0.1; done
set +e
while :; do
    systemd-nspawn -D root -M mx --boot --register=no --keep-unit --resolv-conf=off \\
        --timezone=off --link-journal=no --console=read-only \\
        --capability=CAP_BPF,CAP_IPC_LOCK,CAP_NET_ADMIN --system-call-filter=bpf
    [ $? = 133 ] || break
done
"""


@contextmanager
def _cgroups(name):
    """Groups of its own in the hierarchies that systemd manages, below the present ones."""
    top = Path("/sys/fs/cgroup")
    now = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().split())
    mounts = {"": top}
    if not (top / "cgroup.procs").exists():
        mounts = {"": top / "unified", "name=systemd": top / "systemd"}
    groups = [mount / now[kind].lstrip("/") / name for kind, mount in mounts.items()]
    for group in groups:
        group.mkdir()

    def removed():
        for group in groups:
            for directory, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):
                    os.rmdir(directory)
        return not any(group.exists() for group in groups)

    try:
        yield groups
    finally:
        wait_until(removed, "the machine's last processes to end")


class Booted:
    def __init__(self, directory, stack):
        assert (PEERS / "debian").is_dir(), "the base system is not there; run .ci/debian.sh"
        program("systemd-nspawn")
        groups = stack.enter_context(_cgroups(f"dnsbl-test-{os.getpid()}-{directory.name}"))
        self.directory, scratch = directory, directory / "scratch"
        scratch.mkdir()
        self._clients = Process(
            ["unshare", "--net", "sh", "-c", "echo prepared; exec sleep 3600"], directory / "net"
        )
        stack.callback(self._clients.kill)
        self._host = Process(
            [
                "unshare",
                "--net",
                "--mount",
                "sh",
                "-ec",
                _BOOT,
                "boot",
                scratch,
                PEERS / "debian",
                *groups,
            ],
            directory / "console",
            env=_ENVIRONMENT,
        )
        stack.callback(self._halt)
        for process in (self._clients, self._host):
            process.wait_for_log("prepared")
        link = f"link add eth0 type veth peer name eth0 netns {self._clients.pid}"
        self._configure(self._host, ["203.0.113.1"], link)
        self._configure(self._clients, CLIENTS)
        Path(f"/proc/{self._host.pid}/root{scratch}/go").touch()
        self._init = None
        self._wait_for_boot()

    @staticmethod
    def _configure(holder, addresses, *first):
        commands = [
            *first,
            *(f"addr add {one}/24 dev eth0" for one in addresses),
            "link set eth0 up",
        ]
        subprocess.run(
            ["nsenter", "-t", str(holder.pid), "-n", program("ip"), "-batch", "-"],
            input="\n".join(commands),
            text=True,
            check=True,
        )

    def _find_init(self):
        assert self._host.popen.poll() is None, self._host.log
        for nspawn in children_of(self._host.pid):
            for pid in children_of(nspawn):
                with suppress(OSError):
                    if Path(f"/proc/{pid}/comm").read_text() == "systemd\n":
                        return pid
        return None

    def _wait_for_boot(self):
        former = self._init

        def is_up():
            time.sleep(0.3)
            self._init = self._find_init()
            if self._init in (None, former):
                return False
            state = self.run("systemctl is-system-running --wait", status=None).strip()
            assert state != "degraded", self.run("systemctl --failed; journalctl -b -p warning")
            return state == "running"

        wait_until(is_up, "the machine to boot", 180)

    def _halt(self):
        # The end of its first process is the end of all the others.
        if self._host.popen.poll() is None and (init := self._find_init()):
            os.kill(init, 9)
        self._host.kill()

    def reboot(self):
        self.run("systemctl reboot", status=None)
        self._wait_for_boot()

    def path(self, name):
        return Path(f"/proc/{self._init}/root{name}")

    def run(self, script, status=0, *, network=None, **options):
        """Runs shell commands as root and returns their output."""
        result = subprocess.run(
            [
                *("nsenter", "-t", str(self._init), "-m", "-u", "-i", "-p"),
                f"--net=/proc/{network or self._init}/ns/net",
                *("bash", "-e", "-o", "pipefail", "-c", script),
            ],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
            env={**_ENVIRONMENT, "HOME": "/root"},
            **({} if "input" in options else {"stdin": subprocess.DEVNULL}),
            **options,
        )
        assert status in (None, result.returncode), f"{script}\n{result.stdout}"
        return result.stdout

    def type(self, command):
        """Runs a command as an administrator who has logged in, and has sudo."""
        self.path("/tmp/typed").write_text(command)
        return self.run("runuser -l alice -c 'bash -e -o pipefail /tmp/typed'")

    def outside(self, script, status=0):
        """Runs the machine's programs on the clients' side of the link."""
        return self.run(script, status, network=self._clients.pid)

    def as_client(self, client, swaks):
        """The reply to RCPT that a swaks command gets, when it comes from that address."""
        said = self.outside(f"{swaks} -li {client}", None)
        reply = re.search(r"RCPT TO:.*\n<.. (.*)", said)
        assert reply, said
        return reply[1]

    def offer(self, client, recipient):
        swaks = f"swaks --server mx.example.org --to {recipient} --quit-after RCPT"
        return self.as_client(client, swaks)

    def state(self, question, *units):
        """What `systemctl is-active` or `is-enabled` says of each."""
        return self.run(f"systemctl {question} {' '.join(units)}", None).split()


@contextmanager
def boot(directory):
    with ExitStack() as stack:
        yield Booted(directory, stack)


def commands_in(page, *headings):
    """The shell commands of a page of the manual, under the headings that start so."""
    sections = re.split(r"\A# |^##+ ", (ROOT / "docs" / page).read_text(), flags=re.MULTILINE)
    return [
        line
        for heading in headings
        for section in sections
        if section.startswith(heading)
        for block in re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
        for line in block.splitlines()
        if not line.startswith("#")
    ]
