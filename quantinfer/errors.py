"""What can go wrong between the client and a server."""


class ServiceError(Exception):
    """The service is out of reach, refused a request, or could not finish a job.

    `code` is stable, and `status` is the HTTP status if there was an answer. The service's log has
    what it knows of the request under `request_id`.
    """

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(code, message, status)
        self.code = code
        self.message = message
        self.status = status
        self.request_id: str | None = None

    def __str__(self) -> str:
        return self.message
