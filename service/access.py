"""Who is calling. A route that takes an `Owner` is closed to everyone else, and likewise one that
takes an `Administrator`.
"""

from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from quantinfer.service.backend import Backend
from quantinfer.service.refusal import Refusal
from quantinfer.service.settings import Settings, is_loopback
from quantinfer.service.store.keys import LOCAL_OWNER, Identity, Keys

_BEARER = HTTPBearer(
    scheme_name="ApiKey",
    description="From `quantinfer keys create`. Not needed while the service has no keys.",
    auto_error=False,
)
_PROXY_HEADERS = ("forwarded", "x-forwarded-", "x-real-ip", "via", "x-envoy-", "cf-connecting-ip")


async def _service(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


Service = Annotated[Backend, Depends(_service)]


async def _caller(
    request: Request,
    service: Service,
    credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)],
) -> Identity:
    key = credentials.credentials if credentials else None
    if caller := await service.read(_identify, service.store.keys, key):
        return caller
    if not service.settings.allow_anonymous:
        _require_no_proxy(request)
    _require_own_origin(request, service.settings)
    return Identity(LOCAL_OWNER)


Caller = Annotated[Identity, Depends(_caller)]


async def _owner(caller: Caller) -> str:
    return caller.owner


async def administrator(caller: Caller) -> Identity:
    if not caller.admin:
        detail = (
            "This route needs an administrator's key. Whoever runs the service can make one, "
            "with `quantinfer keys create OWNER --admin`."
        )
        raise Refusal(403, "not_administrator", detail)
    return caller


Owner = Annotated[str, Depends(_owner)]
Administrator = Annotated[Identity, Depends(administrator)]


def _identify(keys: Keys, key: str | None) -> Identity | None:
    """The key's holder, or None if the service has no keys."""
    holder, state = (key and keys.holder_of(key)) or (None, "unknown")
    if state == "active":
        return holder
    if not keys.required():
        return None
    if state == "expired":
        raise Refusal(401, "expired_key", "This API key has expired. Ask for a new one.")
    if key:
        raise Refusal(401, "invalid_key", "This API key is unknown or revoked. Ask for a new one.")
    detail = 'This service needs an API key. Send it as "Authorization: Bearer KEY".'
    raise Refusal(401, "missing_key", detail)


def _require_no_proxy(request: Request) -> None:
    """A proxy on this machine makes anybody's request arrive from loopback."""
    named = any(name.startswith(_PROXY_HEADERS) for name in request.headers)
    # nginx adds no header unless it is told to, but it speaks HTTP/1.0, as no client does today.
    if named or request.scope["http_version"] == "1.0":
        detail = (
            "With no API keys this service does not answer through a proxy. Create a key with "
            "`quantinfer keys create`, or pass --allow-anonymous if the proxy checks who may enter."
        )
        raise Refusal(403, "proxied_request", detail)


def _require_own_origin(request: Request, settings: Settings) -> None:
    """With no keys, any page that the user visits could otherwise act in their name."""
    host = request.headers.get("host", "localhost").lower()
    # A page can point its own domain at 127.0.0.1. Its requests then carry that domain as Host.
    if not settings.allow_anonymous and not is_loopback(_host_name(host)):
        detail = (
            "With no API keys this service answers only as localhost or 127.0.0.1. "
            "Use that address, or create a key with `quantinfer keys create`."
        )
        raise Refusal(403, "foreign_host", detail)
    origin = request.headers.get("origin")
    site, destination = (request.headers.get(f"sec-fetch-{name}") for name in ("site", "dest"))
    if site == "same-origin":
        # The browser's word holds even where a proxy has changed Host.
        own = True
    elif origin is None:
        # Browsers send no Origin for images and scripts. Following a link shows a page nothing.
        own = site in (None, "none") or destination == "document"
    else:
        own = origin in settings.allowed_origins or origin.lower().partition("://")[2] == host
    if not own:
        detail = (
            "A page from another origin may not use this service. "
            "To allow one, add it to QUANTINFER_ALLOWED_ORIGINS."
        )
        raise Refusal(403, "foreign_origin", detail)


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
