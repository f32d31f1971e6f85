import asyncio
import ipaddress
import os
import time

from dnsbl_server.bans import route_refresh
from dnsbl_server.export.rspamd_maps import export_maps
from dnsbl_server.model import ALLOW
from tests.support.maillines import Desk, reject
from tests.support.processes import wait_until
from tests.support.site import ZONE


def test_the_maps_say_what_dns_says(site):
    site.write("t.dat", "198.18.0.0/24 1\n198.18.0.128/25 3\n198.19.0.0/30 2\n2001:db8::/32 1\n")
    site.write("drop.txt", "203.0.113.0/30\n127.0.0.0/30\n")
    site.configure(
        '[routing]\ntable = "t.dat"\n[lists.drop]\nfiles = ["drop.txt"]',
        zone='lists = ["local", "drop"]',
    )
    desk, ip_map, as_map = Desk(site), site.directory / "ip.map", site.directory / "asn.map"
    for target in ("AS1", "AS2", "192.0.2.0/30", "192.0.2.2"):
        desk.report(target, None)
    desk.report("192.0.2.9", 1000)
    for target in ("192.0.2.1", "198.19.0.3"):
        desk.report(target, None, into=ALLOW)
    asyncio.run(route_refresh.refresh(desk.config))
    asyncio.run(export_maps(desk.config, ZONE, ip_map, as_map))
    assert as_map.read_text() == "1\n"
    networks = [ipaddress.ip_network(line) for line in ip_map.read_text().split()]
    site.serve()
    for start in ("192.0.2.0", "198.18.0.126", "198.19.0.0", "203.0.113.0", "2001:db8::"):
        for address in (ipaddress.ip_address(start) + n for n in range(-1, 11)):
            assert any(address in network for network in networks) == bool(site.lookup(address))
    assert not any(ipaddress.ip_address("127.0.0.1") in network for network in networks)


def test_the_ingester_keeps_them_current_and_its_writer_dies_with_it(site):
    site.configure('[ingest]\nlogs = ["mail.log"]\n[maps]\nip = "ip.map"\nasn = "asn.map"')
    monitor, ip_map = site.start("monitor"), site.directory / "ip.map"
    wait_until(lambda: ip_map.exists() and "ready" in monitor.log)
    site.write("mail.log", reject("192.0.2.1"))
    Desk(site).report("192.0.2.9", None)
    wait_until(lambda: ip_map.read_text() == "192.0.2.1\n192.0.2.9\n")
    Desk(site).delist("192.0.2.9")
    Desk(site).report("192.0.2.9", int(time.time()) + 2)
    wait_until(lambda: ip_map.read_text() == "192.0.2.1\n")
    monitor.popen.kill()
    monitor.popen.wait()

    def is_gone():
        ip_map.unlink(missing_ok=True)
        time.sleep(1)
        return not os.path.exists(ip_map)

    wait_until(is_gone)
