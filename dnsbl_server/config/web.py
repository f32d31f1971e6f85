"""[web]"""

from dataclasses import dataclass

from dnsbl_server.config.values import Endpoint, Listener


@dataclass(frozen=True, kw_only=True)
class WebSettings:
    listen: Listener = Endpoint("127.0.0.1", 8053)
