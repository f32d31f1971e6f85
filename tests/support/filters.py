"""SpamAssassin and rspamd on a test machine, with nothing that would leave it."""

import json
import re

from tests.support import mail
from tests.support.mail import message_from
from tests.support.processes import wait_until

RSPAMD_LOG = "/var/log/rspamd/rspamd.log"
# What in the stock configuration would fetch from the vendor or ask public lists.
RSPAMD_OFFLINE = """
ldconfig; useradd -r _rspamd
install -d -o _rspamd -g _rspamd /var/lib/rspamd /var/log/rspamd /run/rspamd
cd /etc/rspamd; mkdir -p local.d
for name in fuzzy_check phishing rspamd_update whitelist mid mime_types dmarc spf; do
    echo 'enabled = false;' > local.d/$name.conf
done
for name in rbl multimap; do
    sed -i -e '/^  rbls {/,/^  }/d' -e '/https:/d' modules.d/$name.conf
done
sed -i '/^  [a-z_]* {$/,/^  }/d' modules.d/multimap.conf
echo 'disable_hyperscan = true; map_watch_interval = 1s;' > local.d/options.inc
# Compiling the full list of suffixes takes most of the time to start.
printf 'net\\ntest\\n' > /usr/share/rspamd/effective_tld_names.dat
echo 'count = 1;' > local.d/worker-normal.inc
echo 'enabled = false;' > local.d/worker-proxy.inc
echo 'provider_info { ip4 = "asn.example.test"; ip6 = "asn.example.test"; }' > local.d/asn.conf
"""


def prepare_spamassassin(machine):
    """The stock plugins, and none of the stock rules."""
    machine.append("/etc/rules/10.cf", "use_bayes 0\nutil_rb_tld net org com\n")
    machine.append("/etc/rules/10.cf", "add_header all Status _YESNO_ tests=_TESTS_ end\n")


def spamassassin_on(machine, message):
    output = machine.run("spamassassin -x -C /etc/rules", input=message)
    verdict, tests = re.search(r"X-Spam-Status: (\w+)\s+tests=(.*?)\s+end", output, re.S).groups()
    return verdict, set(re.findall(r"BLOCKLIST\w+", tests))


def start_rspamd(machine):
    machine.append("/etc/rspamd/local.d/actions.conf", "reject = 6.5;\n")
    assert "syntax OK" in machine.run("rspamadm configtest")
    machine.start("rspamd -f -u _rspamd -g _rspamd")
    wait_until(lambda: mail.is_listening("127.0.0.1", 11333), "rspamd", 90)


def rspamd_on(machine, client):
    """The scores of our symbols."""
    command = f"rspamc -t 60 -h 127.0.0.1:11333 --json -r alice@example.test -i {client}"
    symbols = json.loads(machine.run(command, input=message_from(client)))["symbols"]
    return {name: symbol["score"] for name, symbol in symbols.items() if "BLOCKLIST" in name}
