"""What reading a list turned up."""

from dataclasses import dataclass, field

from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.formats.entries import Context, CutShortError, Remark, TooWideError

MAX_MESSAGES = 100
MAX_BAD_LINES = 100_000


@dataclass
class Findings:
    """Kept in a compiled list's notes, as JSON."""

    formats: list[str] = field(default_factory=list)
    bad_lines: int = 0
    problems: list[str] = field(default_factory=list)  # the first bad lines, each with its place
    remarks: list[str] = field(default_factory=list)
    too_wide: list[str] = field(default_factory=list)  # among the bad lines
    cut_short: str = ""  # what shows that a file is
    titles: int = 0
    is_blank: bool = False
    is_terminated: bool = True
    shares: tuple[float, float] = (0, 0)  # of the IPv4 and the IPv6 internet that are listed
    sizes: tuple[float, float] = (0, 0)  # how many IPv4 and IPv6 addresses are
    next_expiry: int | None = None
    layout: list[str] = field(default_factory=list)  # delimiters, columns and keys, in words
    left_out: dict[str, int] = field(default_factory=dict)  # rows that are not entries, by why

    def add(self, context: Context) -> None:
        """What a reader has said about a file."""
        self.layout += (text for text in context.layout if text not in self.layout)
        for why, count in context.left_out.items():
            self.left_out[why] = self.left_out.get(why, 0) + count

    def note(self, label: str, number: int, problem: ValueError | Remark) -> None:
        message = f"{label}:{number}: {problem}"
        if isinstance(problem, Remark):
            self.titles += 1
            self.remarks.append(message)
        elif isinstance(problem, CutShortError):
            self.cut_short = message
            self.remarks.append(message)
        else:
            self.bad_lines += 1
            if len(self.problems) < MAX_MESSAGES:
                self.problems.append(message)
            if isinstance(problem, TooWideError) and len(self.too_wide) < MAX_MESSAGES:
                self.too_wide.append(message)
            if self.bad_lines > MAX_BAD_LINES:
                raise DnsblError(f"more than {MAX_BAD_LINES:,} bad lines, from {self.problems[0]}")

    def report(self, limit: int = MAX_MESSAGES) -> list[str]:
        shown = self.problems[:limit]
        more = self.bad_lines - len(shown)
        return [
            *shown,
            *([f"and {number_of(more, 'more bad line')}"] if more else []),
            *self.remarks,
        ]
