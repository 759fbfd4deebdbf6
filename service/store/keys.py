"""API keys. Only their hashes are stored."""

import hashlib
import secrets
from datetime import UTC, datetime
from typing import NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.accounts import Key
from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.endings import cancel_jobs
from quantinfer.service.store.schema import api_keys, jobs

# Whose jobs and datasets they are while the service has no keys.
LOCAL_OWNER = "local"
_LONGEST_OWNER = 200
# Later times do not survive the way through seconds since 1970 and back.
_LATEST_EXPIRY = datetime(9999, 1, 1, tzinfo=UTC)

_ANY = sa.select(api_keys.c.id).limit(1)
_STATE = sa.case(
    (api_keys.c.revoked_at.is_not(None), "revoked"),
    (api_keys.c.expires_at <= Now(), "expired"),
    else_="active",
).label("state")
_KEYS = sa.select(api_keys, _STATE).order_by(api_keys.c.created_at)
_HOLDER = sa.select(api_keys.c.owner, api_keys.c.id, api_keys.c.admin, _STATE).where(
    api_keys.c.hash == sa.bindparam("hash")
)


class Identity(NamedTuple):
    """Who makes a request. While the service has no keys, nobody is an administrator."""

    owner: str
    key_id: str | None = None
    admin: bool = False


def _hash(key: str) -> str:
    # A key is 256 random bits, so a slow, salted hash would add nothing.
    return hashlib.sha256(key.encode()).hexdigest()


def id_of(key: str) -> str:
    return key.split("_")[1]


class Keys:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, owner: str, admin: bool = False, expires_at: datetime | None = None) -> str:
        """Return a new key, which reads qi_ID_SECRET."""
        if not (owner.strip() and owner.isprintable() and len(owner) <= _LONGEST_OWNER):
            message = f"An owner's name has 1 to {_LONGEST_OWNER} printable characters."
            raise InputError("invalid_owner", message, "owner")
        if expires_at and not datetime.now(UTC) < expires_at < _LATEST_EXPIRY:
            message = "A key expires at some time in the future, before the year 9999."
            raise InputError("invalid_request", message, "expires_at")
        key = f"qi_{secrets.token_hex(6)}_{secrets.token_hex(32)}"
        row = {"id": id_of(key), "owner": owner, "hash": _hash(key), "admin": admin}
        insert = api_keys.insert().values(created_at=Now())
        with self._database.write() as connection:
            connection.execute(insert, row | {"expires_at": expires_at and expires_at.timestamp()})
        return key

    def revoke(self, key_id: str, keep_jobs: bool = False) -> bool:
        """End a key, and cancel the unfinished jobs that came with it. False if it is unknown."""
        revoked_at = sa.func.coalesce(api_keys.c.revoked_at, Now())
        update = api_keys.update().where(api_keys.c.id == key_id).values(revoked_at=revoked_at)
        with self._database.write() as connection:
            known = connection.execute(update).rowcount > 0
            if known and not keep_jobs:
                cancel_jobs(self._database, connection, jobs.c.key_id == key_id, whole_batches=True)
        return known

    def all(self, owner: str | None = None) -> list[Key]:
        query = _KEYS if owner is None else _KEYS.where(api_keys.c.owner == owner)
        return [Key.model_validate(row._asdict()) for row in self._database.rows(query)]

    def get(self, key_id: str) -> Key | None:
        row = self._database.row(_KEYS.where(api_keys.c.id == key_id))
        return None if row is None else Key.model_validate(row._asdict())

    def required(self) -> bool:
        """Keys that have ended count, so that the end of the last does not open the service."""
        return self._database.row(_ANY) is not None

    def holder_of(self, key: str) -> tuple[Identity, str] | None:
        """Return whose a key is, and its state."""
        row = self._database.row(_HOLDER, hash=_hash(key))
        return None if row is None else (Identity(*row[:-1]), row.state)
