"""API keys. Only their hashes are stored."""

import hashlib
import secrets
from typing import NamedTuple

import sqlalchemy as sa

from quantinfer.api_schemas.errors import InputError
from quantinfer.service.store.database import Database, Now
from quantinfer.service.store.schema import api_keys

# Whose jobs and datasets they are while the service has no keys.
LOCAL_OWNER = "local"
_LONGEST_OWNER = 200

_ANY = sa.select(api_keys.c.id).limit(1)
_OWNER = sa.select(api_keys.c.owner).where(
    api_keys.c.hash == sa.bindparam("hash"), api_keys.c.revoked_at.is_(None)
)


class KeyRecord(NamedTuple):
    id: str
    owner: str
    created_at: float
    revoked_at: float | None


def _hash(key: str) -> str:
    # A key is 256 random bits, so a slow, salted hash would add nothing.
    return hashlib.sha256(key.encode()).hexdigest()


class Keys:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, owner: str) -> str:
        """Return a new key, which reads qi_ID_SECRET."""
        if not (owner.strip() and owner.isprintable() and len(owner) <= _LONGEST_OWNER):
            message = f"An owner's name has 1 to {_LONGEST_OWNER} printable characters."
            raise InputError("invalid_owner", message, "owner")
        key_id = secrets.token_hex(6)
        key = f"qi_{key_id}_{secrets.token_hex(32)}"
        with self._database.write() as connection:
            connection.execute(
                api_keys.insert().values(id=key_id, owner=owner, hash=_hash(key), created_at=Now())
            )
        return key

    def revoke(self, key_id: str) -> bool:
        revoked_at = sa.func.coalesce(api_keys.c.revoked_at, Now())
        update = api_keys.update().where(api_keys.c.id == key_id).values(revoked_at=revoked_at)
        with self._database.write() as connection:
            return connection.execute(update).rowcount > 0

    def all(self) -> list[KeyRecord]:
        columns = (api_keys.c[name] for name in KeyRecord._fields)
        rows = self._database.rows(sa.select(*columns).order_by(api_keys.c.created_at))
        return [KeyRecord(*row) for row in rows]

    def required(self) -> bool:
        """Revoked keys count, so that revoking the last one does not open the service."""
        return self._database.row(_ANY) is not None

    def owner_of(self, key: str) -> str | None:
        row = self._database.row(_OWNER, hash=_hash(key))
        return None if row is None else row.owner
