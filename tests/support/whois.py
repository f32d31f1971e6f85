"""Stand-ins, on loopback, for Team Cymru's DNS service and a routing registry."""

import ipaddress
import socketserver
import threading

import dns.message
import dns.rcode
import dns.rrset


class RoutingServices:
    def __init__(self):
        self.routes = {}  # CIDR -> the origins, as the service spells them
        self.registered = {}  # AS number -> CIDRs
        self.whois_reply = None  # bytes to send instead of the registered routes
        self.registry = "arin"
        self.mode = "up"  # or "failing", or "silent"
        self.questions = []
        services = self

        class Dns(socketserver.BaseRequestHandler):
            def handle(self):
                if response := services._answer(dns.message.from_wire(self.request[0])):
                    self.request[1].sendto(response.to_wire(), self.client_address)

        class Whois(socketserver.StreamRequestHandler):
            def handle(self):
                asn = self.rfile.readline().split()[-1].decode()
                if services.whois_reply is not None:
                    self.wfile.write(services.whois_reply)
                    return
                if not (registered := services.registered.get(int(asn[2:]), ())):
                    self.wfile.write(b"%  No entries found for the selected source(s).\n")
                for cidr in registered:
                    kind = "route6" if ":" in cidr else "route"
                    self.wfile.write(f"{kind}:  {cidr}\norigin: {asn}\nsource: T\n\n".encode())

        self._servers = [
            socketserver.UDPServer(("127.0.0.1", 0), Dns),
            socketserver.TCPServer(("127.0.0.1", 0), Whois),
        ]
        for server in self._servers:
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def settings(self):
        resolver, whois = (f"127.0.0.1:{server.server_address[1]}" for server in self._servers)
        return f'[routing]\nonline = true\nresolver = "{resolver}"\nwhois = "{whois}"\n'

    def close(self):
        for server in self._servers:
            server.shutdown()
            server.server_close()

    def _answer(self, query):
        name = query.question[0].name
        self.questions.append(name.to_text())
        if self.mode == "silent":
            return None
        response, texts = dns.message.make_response(query), self._texts(name.to_text())
        if self.mode == "failing":
            response.set_rcode(dns.rcode.SERVFAIL)
        elif texts:
            quoted = [f'"{text}"' for text in texts]
            response.answer.append(dns.rrset.from_text_list(name, 60, "IN", "TXT", quoted))
        else:
            response.set_rcode(dns.rcode.NXDOMAIN)
        return response

    def _texts(self, name):
        *labels, service = name.removesuffix(".asn.cymru.com.").split(".")
        if service.startswith("AS"):
            return [
                f"{service[2:]} | ZZ | {self.registry} | 2000-01-01 | PROVIDER-{service[2:]}, ZZ"
            ]
        if service == "origin":
            address = ipaddress.ip_address(".".join(reversed(labels)))
        else:
            address = ipaddress.IPv6Address(int("".join(reversed(labels)).ljust(32, "0"), 16))
        return [
            f"{origins} | {cidr} | ZZ | {self.registry} | 2000-01-01"
            for cidr, origins in self.routes.items()
            if address in ipaddress.ip_network(cidr)
        ]
