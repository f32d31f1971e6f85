"""Random rbldnsd datasets, crowded so that entries overlap, with the names worth asking about."""

import ipaddress

TYPES = ("ip4set", "ip4tset", "ip4trie", "ip6trie", "ip6tset", "dnset", "generic", "combined")
_TEXTS = (
    *("listed", "see $ now", "$$5 for $", "$1 and $2", "$9", "=own $", "=", "a:b # c ; d"),
    *("$=", "caf\xe9", '"quoted\\"', "x$", "$0$$$", "  padded \t"),
)
_BAD_LINES = ("10", "1.2.3.256", "1.2.3.4/33", "11.1.1.1x", "11.1.1.1/24", "11.2-1", "$WHAT", ":x")
_LABELS = ("a", "b", "Mail", "x-1", "0", "_dmarc")


class Generator:
    def __init__(self, random):
        self.random = random
        self.names = set()

    def files(self, kind):
        """The contents of one dataset's files."""
        texts = [self._lines(kind) for _ in range(self.random.choice([1, 1, 2, 3]))]
        return ["".join(line + "\n" for line in lines).encode("latin-1") for lines in texts]

    def _lines(self, kind):
        if kind == "combined":
            return self._combined()
        entry, random = getattr(self, "_" + kind), self.random
        lines = []
        for _ in range(random.randint(5, 30)):
            roll = random.random()
            if roll < 0.08:
                lines.append(self._special())
            elif roll < 0.12:
                lines.append(random.choice(["", "# note", "; note", "  ", "# $TTL 1"]))
            elif roll < 0.15 and kind not in ("dnset", "generic"):
                lines.append(random.choice(_BAD_LINES))
            elif kind == "generic":
                lines.append(entry())
            elif roll < 0.22:
                lines.append(self._code() + random.choice(["", ":", ":" + self._text()]))
            else:
                lines.append(random.choice(["", "", "", " ", "\t"]) + entry() + self._value())
        return lines

    def _combined(self):
        lines = [self._special() for _ in range(self.random.randint(0, 3))]
        for _ in range(self.random.randint(1, 4)):
            kind, inner = self.random.choice(TYPES[:-1]), Generator(self.random)
            subzones = self.random.sample(
                ["@", "one", "Two", "deep.one"], self.random.randint(1, 2)
            )
            lines += [f"$DATASET {kind}:name {' '.join(subzones)}", *inner._lines(kind)]
            for name in self.random.sample(sorted(inner.names), min(25, len(inner.names))):
                self.names.update([name, *(f"{name}.{x}" for x in subzones if x != "@")])
        return lines

    def _special(self):
        pick = self.random.choice
        return pick(["", "", "#", ";", ":"]) + pick(
            [
                f"${pick('012')} {pick(['first', 'a $ $$ $2', 'http://x.test/'])}",
                f"$= {pick(['<$=>', '$ $1', '$=/$=/$'])}",
                f"$TTL {pick(['0', '90', '2h', '1W'])}",
                f"$MAXRANGE4 {pick(['/8', '/12', '/20', '70000', '300'])}",
                "$SOA 600 ns.example.test. root.example.test 7 1h 10m 1w 30",
                "$NS 0 ns1.example.test -ns2.example.test ns3.example.test.",
                "$TIMESTAMP 2020:02:29:23:59 2037-01-01",
            ]
        )

    def _text(self):
        return self.random.choice(_TEXTS)

    def _code(self):
        return ":" + self.random.choice(["3", "4", "127.0.0.5", "127.0.1.6", "127.7", "008"])

    def _value(self):
        code, text = self._code(), self._text()
        values = ["", "", "", " # note", "\t;note", f" {code}", f" {code}:", f"\t{code}:{text}"]
        return self.random.choice([*values, f" {text}", f" {code} : {text}", " :256:bad"])

    def _excluded(self):
        return self.random.choice(["!", "! ", *[""] * 9])

    def _address4(self):
        pick = self.random.choice
        octets = [pick([11, 12, 223]), pick([0, 1, 255]), pick([0, 1, 2, 255])]
        return int.from_bytes([*octets, pick([0, 1, 2, 127, 128, 254, 255])])

    def _ask_around(self, family, *addresses):
        for address in addresses:
            for near in (address - 1, address, address + 1):
                self.names.add(family(near).reverse_pointer.rsplit(".", 2)[0])

    def _ip4tset(self):
        self._ask_around(ipaddress.IPv4Address, address := self._address4())
        return ".".join(f"{octet:0{self.random.choice('1113')}}" for octet in address.to_bytes(4))

    def _ip4trie(self):
        random = self.random
        if random.random() < 0.4:
            return self._excluded() + self._ip4tset()
        length = random.choice([8, 9, 15, 16, 17, 22, 23, 24, 25, 30, 31, 32])
        network = ipaddress.ip_network((self._address4(), length), strict=False)
        self._ask_around(ipaddress.IPv4Address, int(network[0]), int(network[-1]))
        octets = str(network[0]).split(".")[: random.randint((length + 7) // 8, 4)]
        is_prefix = 8 * len(octets) == length > 8 and random.random() < 0.7
        return self._excluded() + ".".join(octets) + ("" if is_prefix else f"/{length}")

    def _ip4set(self):
        if self.random.random() < 0.7:
            return self._ip4trie()
        count = self.random.randint(1, 4)
        first, last = sorted(self._address4().to_bytes(4)[:count] for _ in range(2))
        if self.random.random() < 0.5:
            first, last = sorted([first, first[:-1] + last[-1:]])
        bounds = int.from_bytes(first.ljust(4, b"\0")), int.from_bytes(last.ljust(4, b"\xff"))
        self._ask_around(ipaddress.IPv4Address, *bounds)
        end = last[-1:] if first[:-1] == last[:-1] and self.random.random() < 0.7 else last
        return f"{self._excluded()}{'.'.join(map(str, first))}-{'.'.join(map(str, end))}"

    def _address6(self):
        words = [0x2001, 0xDB8, *(self.random.choice([0, 0, 1, 0xFFFF]) for _ in range(6))]
        return int.from_bytes(b"".join(word.to_bytes(2) for word in words))

    def _ip6trie(self, lengths=(32, 33, 47, 48, 64, 65, 112, 127, 128, 128)):
        length = self.random.choice(lengths)
        network = ipaddress.ip_network((self._address6(), length), strict=False)
        self._ask_around(ipaddress.IPv6Address, int(network[0]), int(network[-1]))
        words = ":".join(network[0].exploded.split(":")[: (length + 15) // 16])
        spellings = [f"{words}/{length}", str(network), str(network).upper()]
        return self._excluded() + self.random.choice(spellings + [words] * 4 * (length % 16 == 0))

    def _ip6tset(self):
        self._ask_around(ipaddress.IPv6Address, address := self._address6())
        host = ipaddress.IPv6Address(address)
        return self.random.choice([f"!{host}", ":".join(host.exploded.split(":")[:4])])

    def _name(self):
        labels = [self.random.choice(_LABELS) for _ in range(self.random.randint(0, 2))]
        name = ".".join([*labels, self.random.choice(["example", "example.org"])])
        self.names.update([name, f"a.{name}", f"q.r.{name}"])
        return name + self.random.choice(["", "", "", "."])

    def _dnset(self):
        return self._excluded() + self.random.choice(["", "", ".", "*."]) + self._name()

    def _generic(self):
        pick = self.random.choice
        data = pick(["A 192.0.2.1", "a 10.2", "IN A 192.0.2.2 # c", "MX 5 mx.test.", "TXT a $ b"])
        data = pick([data, data, 'TXT "quoted text"', "AAAA ::1"])
        return f"{self._name()} {pick(['', '', '0 ', '60 ', '1h '])}{data}"
