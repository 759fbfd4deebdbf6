"""What the store refuses or cannot do."""


class StoreError(Exception):
    """The message is fit to show to a user."""


class Unavailable(StoreError):
    """The database or the blob store is down or full. The call may be repeated."""


class NotRemoved(Unavailable):
    """The blob store answers, but has kept what it was asked to delete."""


class QueueFull(StoreError):
    pass


class QuotaExceeded(StoreError):
    pass


class KeyReused(StoreError):
    """An idempotency key came with a different request."""


class KeyRevoked(StoreError):
    """An API key was revoked between a request's arrival and its acceptance."""


class BatchGone(StoreError):
    """A batch was deleted while its results were being read."""


class UnknownCursor(StoreError):
    pass


class CursorExpired(StoreError):
    pass


class DatasetInUse(StoreError):
    pass


class DatasetGone(StoreError):
    """A dataset was deleted between a job's validation and its acceptance."""


class LeaseLost(StoreError):
    """The job was cancelled or deleted, or a later attempt holds it."""
