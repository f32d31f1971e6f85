"""The large mail providers, known by the forward-confirmed names of their outbound servers.

Each entry is as narrow as the provider's naming allows. The names of machines that they rent out
or give to subscribers (googleusercontent.com, amazonaws.com, cloudapp.azure.com) are not here.
"""

from collections.abc import Set

PROVIDERS = frozenset(
    {
        # Mailboxes.
        *("google.com", "outlook.com", "hotmail.com", "yahoo.com", "yahoo.co.jp", "aol.com"),
        *("icloud.com", "me.com", "messagingengine.com", "protonmail.ch", "proton.ch"),
        *("mout.gmx.net", "mout.gmx.com", "mout.web.de", "mout.kundenserver.de", "zoho.com"),
        *("mail.yandex.net", "mail.ru", "qq.com", "smtpout.orange.fr", "sys.comcast.net"),
        # Gateways that send for many organisations.
        *("pphosted.com", "mimecast.com", "messagelabs.com", "iphmx.com"),
        # Senders of password resets, receipts and newsletters.
        *("amazonses.com", "sendgrid.net", "mailgun.net", "mtasv.net", "sparkpostmail.com"),
        *("mandrillapp.com", "mcsv.net", "mcdlv.net", "rsgsv.net"),
    }
)


def domain_among(name: str, domains: Set[str]) -> str:
    """The domain that the host name is, or is under; empty if there is none."""
    while name and name not in domains:
        name = name.partition(".")[2]
    return name
