"""The routes. Links are relative, so that a proxy can put the pages under any path."""

import asyncio
import logging
import time
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from dnsbl_server.admin import removals
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.explain import criteria
from dnsbl_server.store import StoreError
from dnsbl_server.targets import Network, parse_network, unbracketed
from dnsbl_server.times import HOUR, LAST_INSTANT, MINUTE, format_duration, format_instant
from dnsbl_server.web.backend import Backend
from dnsbl_server.web.limits import RateLimit, visitor

log = logging.getLogger(__name__)

MAX_FORM_BYTES = 32 * 1024
FORM_SECONDS = 10
_HERE = Path(__file__).parent
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src data:;"
    " form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Pages:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend  # replaced when the configuration is reloaded
        self._lookups, self._removals = RateLimit(MINUTE), RateLimit(HOUR)
        self._style = (_HERE / "static" / "style.css").read_bytes()
        self._templates = Environment(
            loader=FileSystemLoader(_HERE / "templates"),
            autoescape=True,
            auto_reload=False,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters.update(instant=format_instant, utc=_utc)
        self.app = Starlette(
            routes=[
                Route("/", self._home),
                Route("/lookup", self._lookup),
                Route("/removal", self._removal, methods=["POST"]),
                Route("/policy", self._policy),
                Route("/style.css", self._stylesheet),
            ],
            exception_handlers={HTTPException: self._refusal, StoreError: self._refusal},
        )
        self.app.router.redirect_slashes = False

    async def _home(self, request: Request) -> Response:
        return self._page("home", days=await self.backend.days())

    async def _stylesheet(self, request: Request) -> Response:
        return Response(self._style, 200, {"Cache-Control": "max-age=3600"}, "text/css")

    async def _policy(self, request: Request) -> Response:
        zone = request.query_params.get("zone", self.backend.zones[0])
        if zone not in self.backend.zones:
            raise HTTPException(404, "There is no such zone here.")
        return self._page(
            "policy", zone=zone, sections=criteria.describe(self.backend.config, zone)
        )

    async def _lookup(self, request: Request) -> Response:
        text = request.query_params.get("q", "")
        if not text.strip() and not _wants_json(request):
            return await self._home(request)
        self._take_turn(request, self._lookups, self.backend.config.web.lookups_per_minute)
        network = _network(text)
        if network and not network.is_host and not _wants_json(request):
            # A secondary's TXT links here. Nothing is looked up: that would let a visitor
            # find every listing by halving networks.
            return self._page("network", network=network)
        verdict = await self.backend.look_up(_address(text))
        status = 503 if verdict.listed is None else 200
        if _wants_json(request):
            return JSONResponse(verdict.as_json(), status, _HEADERS)
        return self._page("lookup", status, verdict=verdict, form={}, error="")

    async def _removal(self, request: Request) -> Response:
        settings = self.backend.config.web
        if not settings.removals_per_hour:
            raise HTTPException(404, "Requests are not taken here. See the policy.")
        if request.headers.get("sec-fetch-site") == "cross-site":
            raise HTTPException(403, "Please use the form on this site.")
        self._take_turn(request, self._lookups, settings.lookups_per_minute)
        form = await _read_form(request)
        address = _address(form.get("q", ""))
        verdict = await self.backend.look_up(address)
        if not verdict.is_removable:
            status = 503 if verdict.listed is None else 409
            return self._page("lookup", status, verdict=verdict, form={}, error="")
        who = self._take_turn(request, self._removals, settings.removals_per_hour)
        contact, message = form.get("contact", ""), form.get("message", "")
        try:
            number, is_lifted = await self.backend.request_removal(
                address, contact, message, lift=verdict.can_lift
            )
        except (InvalidValueError, removals.QueueFullError, StoreError) as error:
            self._removals.give_back(who)
            status, problem = _explained(error)
            return self._page("lookup", status, verdict=verdict, form=form, error=problem)
        log.info("request %d: the removal of %s%s", number, address, ", granted" * is_lifted)
        return self._page("lifted" if is_lifted else "received", verdict=verdict, number=number)

    async def _refusal(self, request: Request, error: Exception) -> Response:
        status, problem = _explained(error)
        extra = error.headers if isinstance(error, HTTPException) else None
        if _wants_json(request):
            response: Response = JSONResponse({"error": problem}, status, _HEADERS)
        else:
            title = "That is not an IP address" if status == 400 else HTTPStatus(status).phrase
            response = self._page("refusal", status, title=title, problem=problem)
        response.headers.update(extra or {})
        return response

    def _take_turn(self, request: Request, limit: RateLimit, allowed: int) -> Network:
        who = visitor(
            request.client.host if request.client else "0.0.0.0",
            ",".join(request.headers.getlist("x-forwarded-for")),
            self.backend.config.web.proxies,
        )
        if wait := limit.take(who, allowed, time.monotonic()):
            problem = f"That was too many requests. Please try again in {format_duration(wait)}."
            raise HTTPException(429, problem, {"Retry-After": str(wait)})
        return who

    def _page(self, name: str, status: int = 200, **values: object) -> Response:
        html = self._templates.get_template(f"{name}.html").render(
            values,
            zones=self.backend.zones,
            takes_requests=bool(self.backend.config.web.removals_per_hour),
            max_contact=removals.MAX_CONTACT,
            max_message=removals.MAX_MESSAGE,
        )
        return HTMLResponse(html, status, _HEADERS)


def _explained(error: Exception) -> tuple[int, str]:
    """The status, and words for the visitor. The database's own name a path, so they are logged."""
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, StoreError):
        log.error("%s", error)
        return 503, "Our records are unavailable just now. Please try again later."
    text = str(error)
    return 400 if isinstance(error, InvalidValueError) else 429, f"{text[0].upper()}{text[1:]}."


def _wants_json(request: Request) -> bool:
    accepted = request.headers.get("accept", "")
    return request.query_params.get("format") == "json" or (
        "application/json" in accepted and "text/html" not in accepted
    )


def _network(text: str) -> Network | None:
    """Also as a bounce writes it: `[192.0.2.1]` or `[IPv6:2001:db8::1]`."""
    try:
        return parse_network(
            unbracketed(text).strip().rstrip(".,;").strip("[]<>").lower().removeprefix("ipv6:")
        )
    except InvalidValueError:
        return None


def _address(text: str) -> Network:
    network = _network(text)
    if network is None or not network.is_host:
        problem = (
            "Please give one address, such as 192.0.2.1 or 2001:db8::1, not a name or a range."
        )
        raise HTTPException(400, problem)
    return network


async def _read_form(request: Request) -> dict[str, str]:
    body = b""
    try:
        async with asyncio.timeout(FORM_SECONDS):
            async for chunk in request.stream():
                if len(body := body + chunk) > MAX_FORM_BYTES:
                    raise HTTPException(413, "The message is too long.")
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, "The form did not arrive. Please send it again.") from None
    return dict(parse_qsl(body.decode(errors="replace")))


def _utc(instant: int, pattern: str = "%d %b %Y, %H:%M UTC") -> str:
    return time.strftime(pattern, time.gmtime(min(instant, LAST_INSTANT))).lstrip("0")
