"""Real OpenLDAP nodes on loopback, set up with deploy/ldap, and wires between them to cut."""

import shutil
import socket
import subprocess
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from dnsbl_server.formats import ldif
from tests.support.processes import Process, free_port, program, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy" / "ldap"
SITES = "ou=sites,o=dnsbl"


def run(*command, check=True, **options):
    result = subprocess.run(
        [*map(str, command)], capture_output=True, text=True, timeout=600, **options
    )
    assert not (check and result.returncode), result.stderr
    return result


def make_certificate(directory, names="IP:127.0.0.1"):
    """cert.pem, key.pem and ca.pem. The certificate signs itself."""
    run(
        *(program("openssl"), "req", "-x509", "-nodes", "-days", 2, "-subj", "/CN=test"),
        *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-addext", f"subjectAltName={names}"),
        *("-keyout", directory / "key.pem", "-out", directory / "cert.pem"),
    )
    shutil.copy(directory / "cert.pem", directory / "ca.pem")


class Wire:
    """Relays TCP to a loopback port, except while it is cut."""

    def __init__(self, port):
        self._to = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.port = self._listener.getsockname()[1]
        self._ends, self._is_cut, self._lock = [], False, threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        with self._lock:
            self._is_cut = True
            while self._ends:
                self._hang_up(self._ends.pop())

    def mend(self):
        self._is_cut = False

    def close(self):
        self.cut()
        self._hang_up(self._listener)

    def _accept(self):
        while True:
            try:
                near, _ = self._listener.accept()
            except OSError:
                return
            with self._lock:
                far = socket.socket()
                if self._is_cut or far.connect_ex(self._to):
                    near.close()
                    far.close()
                    continue
                self._ends += [near, far]
            for ends in ((near, far), (far, near)):
                threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    @staticmethod
    def _hang_up(end):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
        end.close()


class Node:
    def __init__(self, directory):
        self.directory = directory
        self.port, self.starttls_port = free_port(), free_port()
        self.url = f"ldaps://127.0.0.1:{self.port}"
        self.socket_url = "ldapi://" + quote(str(directory / "ldapi"), safe="")
        self.process = None

    def start(self):
        urls = f"{self.url} ldap://127.0.0.1:{self.starttls_port} {self.socket_url}"
        command = [program("slapd"), "-d", "none", "-f", self.directory / "slapd.conf", "-h", urls]
        self.process = Process(command, self.directory / "slapd.out")
        wait_until(lambda: not self.admin("ldapwhoami", check=False).returncode, "slapd")

    def kill(self):
        if self.process:
            self.process.kill()

    def admin(self, tool, *arguments, **options):
        return run(program(tool), "-QY", "EXTERNAL", "-H", self.socket_url, *arguments, **options)

    def entries(self, base, *attributes):
        """The entries below `base` by DN; None if there is no `base`."""
        result = self.admin(
            "ldapsearch",
            "-LLL",
            "-s",
            "children",
            "-b",
            base,
            "(objectClass=*)",
            *attributes,
            check=False,
        )
        if result.returncode:
            return None
        return dict(entry for _, entry in ldif.read(enumerate(result.stdout.splitlines(), 1)))


class Directory:
    """One node for each site, each replicating from all the others."""

    def __init__(self, names, *, wired=True):
        # The path of a socket must be short.
        self.root = Path(tempfile.mkdtemp(prefix="ldap"))
        self.ca_file = self.root / "ca.pem"
        self.nodes = {name: Node(self.root / name) for name in names}
        self._wires = {
            (near, far): Wire(self.nodes[far].port)
            for near in names
            for far in names
            if wired and near != far
        }

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes.values():
            node.kill()
        for wire in self._wires.values():
            wire.close()
        shutil.rmtree(self.root)

    def _start(self):
        make_certificate(self.root)
        for number, (name, node) in enumerate(self.nodes.items(), 1):
            node.directory.mkdir()
            for file in self.root.glob("*.pem"):
                shutil.copy(file, node.directory)
            (node.directory / "replicator.password").write_text('a "quoted" \\ password\n')
            peers = (
                self._wires.get((name, far), self.nodes[far]) for far in self.nodes if far != name
            )
            urls = (f"ldaps://127.0.0.1:{peer.port}" for peer in peers)
            run(DEPLOY / "setup-node", node.directory, number, *urls)
            node.start()
        for name in self.nodes:
            self.admit(name)

    def admit(self, name):
        entry = run(DEPLOY / "new-site", name, self.password_file(name)).stdout
        next(iter(self.nodes.values())).admin("ldapadd", input=entry)
        for node in self.nodes.values():
            wait_until(lambda n=node: n.entries(f"ou={name},{SITES}") is not None, "replication")

    def password_file(self, name):
        return self.root / f"{name}.password"

    def cut_off(self, name):
        for pair, wire in self._wires.items():
            if name in pair:
                wire.cut()

    def mend(self):
        for wire in self._wires.values():
            wire.mend()

    def as_site(self, name, tool, *arguments, **options):
        """Runs an LDAP tool with the site's own rights."""
        password = self.password_file(name).read_text().strip()
        bind = ("-x", "-H", self.nodes[name].socket_url, "-D", f"ou={name},{SITES}", "-w", password)
        return run(program(tool), *bind, *arguments, **options)

    def settings(self, name, **changes):
        """The lines of dnsbl.toml that connect a site to its node. None leaves a key out."""
        values = {
            "url": self.nodes[name].url if name in self.nodes else None,
            "base": SITES,
            "bind_dn": f"ou={name},{SITES}",
            "password_file": self.password_file(name),
            "ca_file": self.ca_file,
        } | changes
        return "".join(f'{key} = "{value}"\n' for key, value in values.items() if value)

    def join(self, site, name, *, trusted=None, quorum=1, lists=("local",), more=""):
        site.configure(
            f'[federation]\nsite = "{name}"\n{self.settings(name)}{more}',
            zone=f"lists = {list(lists)}\nsites = {list(trusted or self.nodes)}\nquorum = {quorum}",
        )
