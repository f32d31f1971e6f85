import pytest

from tests.support.site import Site


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A running server that the tests of one file share and do not change."""
    site = Site(tmp_path_factory.mktemp("served"))
    site.write("drop.txt", "198.51.100.0/24\n127.0.0.0/8\n2001:db8:d::/48\n")
    for number in range(6):
        site.write(f"long{number}.txt", f"203.0.113.9 :{number + 10}:{str(number) * 250}\n")
    long_lists = [f"long{number}" for number in range(6)]
    site.configure(
        '[zones."other.test"]\n'
        f'[zones."long.test"]\nlists = {long_lists}\n'
        '[lists.drop]\nfiles = ["drop.txt"]\ncode = "127.0.0.9"\n'
        + "".join(f'[lists.{n}]\nfiles = ["{n}.txt"]\nformat = "ip4set"\n' for n in long_lists),
        zone='lists = ["local", "drop"]\nnameservers = ["ns.bl.example.test", "ns.example.org"]\n'
        'addresses = {"ns.bl.example.test" = ["192.0.2.53", "2001:db8::53"]}\n'
        'contact = "first.last@example.org"\nlookup_url = "https://example.org/lookup"',
        server=f'listen = ["127.0.0.1:{site.port}", "[::1]:{site.port}"]',
    )
    site.run("report", "192.0.2.7", "198.51.100.7", "2001:db8::bad", "--reason", 'sent "spam" $1')
    site.run("report", "*.2.0.192", "*.12.168.192", "10.1.1.0/25", "10.1.1.128/25", "-p")
    site.run("allow", "192.0.2.200", "198.51.100.200", "127.0.0.0/8")
    site.serve()
    yield site
    site.close()
