"""Serving the application until a signal comes."""

import logging
import signal
import socket
from typing import TYPE_CHECKING

import uvicorn

from quantinfer.api_schemas.errors import InputError
from quantinfer.service import logs
from quantinfer.service.dispatcher.supervisor import Supervisor
from quantinfer.service.settings import Settings, is_loopback
from quantinfer.service.store import Store
from quantinfer.workers.heap import starting_up

if TYPE_CHECKING:
    from fastapi import FastAPI

logger = logging.getLogger(__name__)

# Longer than clients and proxies keep an idle connection, so that they never reuse a closed one.
_KEEP_ALIVE_SECONDS = 75


class Server(uvicorn.Server):
    def __init__(self, app: "FastAPI", settings: Settings) -> None:
        self._watch = app.state.backend.watch
        super().__init__(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                server_header=False,
                lifespan="on",
                timeout_keep_alive=_KEEP_ALIVE_SECONDS,
                timeout_graceful_shutdown=max(1, round(settings.shutdown_seconds)),
            )
        )

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._watch.close()
        await super().shutdown(sockets)


def serve(settings: Settings) -> None:
    logs.configure(settings)
    store = Store.open(settings)
    # A path prefix means a proxy, through which a loopback address is no protection.
    exposed = settings.root_path or not is_loopback(settings.host)
    if (
        exposed
        and settings.role != "dispatcher"
        and not (settings.allow_anonymous or store.keys.required())
    ):
        message = (
            f"Anyone who can reach {settings.root_path or settings.host} could read and delete all "
            "data. Create a key first with `quantinfer keys create OWNER`, or pass "
            "--allow-anonymous."
        )
        raise InputError("no_keys", message, "host")
    with listen(settings.host, settings.port) as listener:
        supervisor = None if settings.role == "api" else Supervisor(store, settings)
        if supervisor:
            supervisor.start()
        # Imported only now, so that Ray starts meanwhile.
        with starting_up():
            from quantinfer.service.app import create_app

            server = Server(create_app(store, settings, supervisor), settings)
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        url = f"http://{host}:{listener.getsockname()[1]}"
        logger.info("Listening on %s, with data in %s.", url, settings.data_dir, extra={"url": url})
        # uvicorn raises the signal again when it has stopped. A stop on request is a success.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(server, "should_exit", True))
        server.run([listener])
    store.close()


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        message = f"Cannot listen on {host}, port {port}: {error.strerror}. Try another --port."
        raise InputError("cannot_listen", message, "port") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
