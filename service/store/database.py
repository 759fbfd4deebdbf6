"""Connections, transactions and migrations, alike on SQLite and PostgreSQL."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import sqlalchemy as sa
import tenacity
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.errors import Unavailable
from quantinfer.service.store.signals import CHANNEL, Signals, messages_of

# Any number will do, as long as all replicas lock the same one.
_MIGRATION_LOCK = 0x7175616E
_WAIT_SECONDS = 10
# For ON CONFLICT. RHEL 8 has 3.26 and RHEL 9 has 3.34, so no statement may use RETURNING (3.35).
OLDEST_SQLITE = (3, 24)
_NOTIFY = sa.select(sa.func.pg_notify(CHANNEL, sa.bindparam("message", type_=sa.Text)))
# PostgreSQL's codes for insufficient_privilege, and for having no schema in which to create.
_NOT_ALLOWED = ("42501", "3F000")


class Now(sa.sql.expression.FunctionElement[float]):
    """The database's clock, so that leases do not depend on the clocks of many machines."""

    type = sa.Double()
    inherit_cache = True


@compiles(Now, "sqlite")
def _sqlite_now(*_: Any, **__: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400.0)"


@compiles(Now, "postgresql")
def _postgresql_now(*_: Any, **__: Any) -> str:
    return "date_part('epoch', statement_timestamp())"


def among(column: sa.ColumnElement[str]) -> sa.ColumnElement[bool]:
    """Return the condition that a column is one of the parameter `ids`, which may be many.

    They are written into the statement, since old releases of SQLite take only 999 parameters.
    """
    return column.in_(sa.bindparam("ids", expanding=True, literal_execute=True))


class Database:
    def __init__(self, url: str, lease_seconds: float) -> None:
        parsed = _parse(url)
        self.is_sqlite = parsed.get_backend_name() == "sqlite"
        self.engine = _sqlite(parsed) if self.is_sqlite else _postgresql(parsed, lease_seconds)
        self.signals = Signals(None if self.is_sqlite else self.engine)
        # SQLite has one writer, and makes the others sleep and retry. A lock wakes them at once.
        self._writer: AbstractContextManager[Any] = (
            threading.Lock() if self.is_sqlite else nullcontext()
        )
        self._adding: dict[tuple[object, ...], sa.Executable] = {}

    def rows(self, query: sa.Executable, **parameters: Any) -> list[Any]:
        with _outages(), self.engine.connect() as connection:
            return list(connection.execute(query, parameters))

    def row(self, query: sa.Executable, **parameters: Any) -> Any:
        """The first row, or None."""
        return next(iter(self.rows(query, **parameters)), None)

    @contextmanager
    def write(self, *topics: str) -> Iterator[sa.Connection]:
        """A transaction that, once committed, wakes whoever waits on `topics`."""
        with _outages(), self._writer, self.engine.connect() as connection:
            # Connections are in autocommit mode, so that a read is a single round trip.
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self.is_sqlite else "BEGIN")
            # A dict, as a set that keeps its order.
            announced = connection.info["topics"] = dict.fromkeys(topics)
            try:
                yield connection
                if not self.is_sqlite:
                    for message in messages_of(list(announced)):
                        connection.execute(_NOTIFY, {"message": message})
                connection.exec_driver_sql("COMMIT")
            except BaseException:
                # Closing rolls back whatever state the connection is in.
                connection.invalidate()
                raise
        if self.is_sqlite:
            for message in messages_of(list(announced)):
                self.signals.publish(message)

    def announce(self, connection: sa.Connection, topics: Iterable[str]) -> None:
        """Add to the topics of a transaction that is under way."""
        connection.info["topics"].update(dict.fromkeys(topics))

    def upsert(self, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that takes an ON CONFLICT clause."""
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def adding(self, table: sa.Table, *summed: str) -> sa.Executable:
        """Return an INSERT that, where the row exists, adds to its columns `summed`."""
        if (table, summed) not in self._adding:
            insert = self.upsert(table)
            sums = {name: table.c[name] + insert.excluded[name] for name in summed}
            self._adding[table, summed] = insert.on_conflict_do_update(
                index_elements=list(table.primary_key), set_=sums
            )
        return self._adding[table, summed]

    def migrate(self, revision: str = "head") -> None:
        from alembic import command, config, util

        alembic = config.Config()
        folder = str(Path(__file__).parent / "migrations")
        alembic.set_main_option("script_location", folder.replace("%", "%%"))
        with self.write() as connection:
            if not self.is_sqlite:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            alembic.attributes["connection"] = connection
            try:
                command.upgrade(alembic, revision)
            except util.CommandError as error:
                message = f"A newer quantinfer wrote this database; upgrade to open it. {error}"
                raise InputError("newer_store", message, "database_url") from None
            except sa.exc.ProgrammingError as error:
                if getattr(error.orig, "sqlstate", None) not in _NOT_ALLOWED:
                    raise
                role, name = self.engine.url.username or "ROLE", self.engine.url.database or "NAME"
                message = (
                    f"PostgreSQL says: {str(error.orig).splitlines()[0]}. The service creates and "
                    "upgrades its tables, so its role must own the database and any tables in it. "
                    f'As an administrator, run: ALTER DATABASE "{name}" OWNER TO "{role}"'
                )
                raise InputError("invalid_setting", message, "database_url") from None

    def close(self) -> None:
        self.signals.close()
        self.engine.dispose()


@contextmanager
def _outages() -> Iterator[None]:
    try:
        yield
    except (
        sa.exc.OperationalError,
        sa.exc.InterfaceError,
        sa.exc.InternalError,
        sa.exc.TimeoutError,
    ) as error:
        # SQLite files a statement that it cannot understand with its outages. No wait cures that.
        if _sqlite_code(getattr(error, "orig", error)) == sqlite3.SQLITE_ERROR:
            raise
        raise Unavailable("The database is unreachable, busy or full.") from error


def _sqlite_code(error: BaseException) -> int | None:
    return getattr(error, "sqlite_errorcode", None)


def _parse(url: str) -> sa.URL:
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed and parsed.get_backend_name() in ("postgres", "postgresql"):
        return parsed.set(drivername="postgresql+psycopg")
    if parsed and parsed.get_backend_name() == "sqlite" and parsed.database:
        return parsed
    message = "The database URL must be postgresql://USER@HOST/NAME or sqlite:///FILE."
    raise InputError("invalid_setting", message, "database_url")


def _sqlite(url: sa.URL) -> sa.Engine:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        message = (
            f"This Python has SQLite {sqlite3.sqlite_version}, and the service needs "
            f"{'.'.join(map(str, OLDEST_SQLITE))}. Use a newer Python, or PostgreSQL."
        )
        raise InputError("invalid_setting", message, "database_url")
    engine = sa.create_engine(
        url,
        isolation_level="AUTOCOMMIT",
        pool_size=16,
        max_overflow=-1,
        hide_parameters=True,
        connect_args={"timeout": _WAIT_SECONDS},
    )

    @sa.event.listens_for(engine, "connect")
    # SQLite does not wait when two processes switch a new database to WAL at once.
    @tenacity.retry(
        retry=tenacity.retry_if_exception(lambda error: _sqlite_code(error) == sqlite3.SQLITE_BUSY),
        wait=tenacity.wait_random(0, 0.05),
        stop=tenacity.stop_after_delay(_WAIT_SECONDS),
        reraise=True,
    )
    def configure(connection: Any, _: Any) -> None:
        # FULL: a job that was answered with 202 survives a power cut.
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgresql(url: sa.URL, lease_seconds: float) -> sa.Engine:
    try:
        engine = sa.create_engine(
            url,
            isolation_level="AUTOCOMMIT",
            pool_size=8,
            max_overflow=8,
            pool_timeout=_WAIT_SECONDS,
            pool_pre_ping=True,
            hide_parameters=True,
            connect_args={"connect_timeout": 5, "tcp_user_timeout": 1000 * _WAIT_SECONDS},
        )
    except ImportError:
        message = "PostgreSQL needs a driver: pip install 'psycopg[binary]'."
        raise InputError("invalid_setting", message, "database_url") from None

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        # A process that stalls inside a transaction must lose its row locks with its lease.
        connection.execute(f"SET idle_in_transaction_session_timeout = {lease_seconds * 1e3:.0f}")

    return engine
