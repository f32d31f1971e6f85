"""Real OpenLDAP nodes on loopback, set up with deploy/ldap, and wires between them to cut."""

import shutil
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from dnsbl_server.federation import keys
from dnsbl_server.formats import ldif
from dnsbl_server.store import health
from tests.support import admins
from tests.support.processes import Process, free_port, program, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy" / "ldap"
SITES = "ou=sites,o=dnsbl"


def forged(site, target):
    """LDIF for a listing in the site's subtree."""
    return (
        f"dn: cn={target},ou={site},{SITES}\nobjectClass: dnsblListing\ncn: {target}\n"
        "dnsblCode: 127.0.0.2\ndnsblSince: 20260101000000Z\n"
    )


def problems(site):
    """What is wrong with each of the site's connections."""
    links = admins.in_transaction(site, lambda transaction, _: health.link_states(transaction))
    return {link.name: link.problem for link in links}


def run(*command, check=True, **options):
    result = subprocess.run(
        [*map(str, command)], capture_output=True, text=True, timeout=600, **options
    )
    assert not (check and result.returncode), result.stderr
    return result


def make_certificate(directory):
    """cert.pem and key.pem, and a ca.pem that trusts only them."""
    run(DEPLOY / "new-certificate", directory, "127.0.0.1")
    shutil.copy(directory / "cert.pem", directory / "ca.pem")


class Wire:
    """Relays TCP to a loopback port, except while it is cut."""

    def __init__(self, port):
        self._to = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.port = self._listener.getsockname()[1]
        self._ends, self._is_cut, self._lock = [], False, threading.Lock()
        self.allowance = float("inf")  # how many more bytes may come back from the port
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
            for ends in ((near, far, False), (far, near, True)):
                threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, sink, is_metered):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                while is_metered and self.allowance <= 0 and not self._is_cut:
                    time.sleep(0.02)
                self.allowance -= len(data) * is_metered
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

    def rebuild(self):
        """Stops it and empties its data, as the manual says. The caller starts it."""
        self.kill()
        for file in (self.directory / "data").iterdir():
            file.unlink()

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
        for node in self.nodes.values():
            node.directory.mkdir()
            make_certificate(node.directory)
        self.ca_file.write_text("".join(p.read_text() for p in self.root.glob("*/cert.pem")))
        for number, (name, node) in enumerate(self.nodes.items(), 1):
            shutil.copy(self.ca_file, node.directory)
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

    def key(self, name):
        """The file of a signing key, which is made at first use, and its public key."""
        path = self.root / f"{name}.key"
        if not path.exists():
            keys.create(path)
        return path, keys.SigningKey(path).public

    def signing(self, name, pinned=None, *, own=None, interval=1, more=""):
        """Lines for `join`. `own` and the values of `pinned` name keys, by default the site's."""
        pinned = {site: [site] for site in self.nodes} if pinned is None else pinned
        files = [str(self.key(one)[0]) for one in ([name] if own is None else own)]
        pins = (f"{site} = {[self.key(one)[1] for one in held]}\n" for site, held in pinned.items())
        return (
            f"signing_keys = {files}\nstatement_interval = {interval}\n{more}\n"
            f"[federation.public_keys]\n{''.join(pins)}"
        )

    def cut_off(self, name):
        for pair, wire in self._wires.items():
            if name in pair:
                wire.cut()

    def ration(self, name, size):
        """Lets the node receive about so many more bytes from each peer."""
        for (near, _), wire in self._wires.items():
            if near == name:
                wire.allowance = size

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
