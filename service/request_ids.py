"""An id for each request, in its reply and in all that is logged about it and about its jobs."""

import logging
import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from quantinfer.service import logs

logger = logging.getLogger(__name__)

HEADER = "X-Request-Id"
# A caller's own id is kept only if it can harm no log and no header.
_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:-]{0,127}")


class RequestIds:
    """Middleware that gives a request the id that came with it, or else a new one."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        given = Headers(scope=scope).get(HEADER, "")
        request_id = given if _PLAIN.fullmatch(given) else secrets.token_hex(16)
        # Never reset: each request has its own task, in which the server logs any traceback last.
        logs.request_id.set(request_id)

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)[HEADER] = request_id
                route = getattr(scope.get("route"), "path", None)
                facts = {"method": scope["method"], "route": route, "status": message["status"]}
                logger.debug("Request answered.", extra=facts)
            await send(message)

        await self._app(scope, receive, sending)
