"""Serving behind a proxy, which may show the service under a path and another host name."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class PathPrefix:
    """Middleware that makes the application's links right, whether or not the proxy strips it."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        prefix = self._prefix
        if scope["type"] == "http" and prefix:
            scope["root_path"] = prefix
            if not f"{scope['path']}/".startswith(f"{prefix}/"):
                scope["path"] = prefix + scope["path"]
                scope["raw_path"] = prefix.encode() + scope["raw_path"]

        async def sending(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if location := headers.get("location"):
                    headers["location"] = self._public(location)
            await send(message)

        await self._app(scope, receive, sending)

    def _public(self, location: str) -> str:
        """A redirect names the scheme and host that the proxy used, and a route only its path."""
        url = urlsplit(location)
        return (
            url._replace(scheme="", netloc="").geturl() if url.netloc else self._prefix + location
        )
