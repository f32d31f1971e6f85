"""How long things are kept: [retention]. Without a setting, they are kept for ever."""

from dataclasses import dataclass, fields

from dnsbl_server.config.values import Duration


@dataclass(frozen=True, kw_only=True)
class RetentionSettings:
    log_lines: Duration | None = None
    requesters: Duration | None = None
    ended: Duration | None = None

    @property
    def shortest(self) -> int:
        """0 if none is set."""
        return min(filter(None, (self.log_lines, self.requesters, self.ended)), default=0)

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) == 0:
                raise ValueError(f"{field.name} is 0; to keep things for ever, leave the key out")
