"""What can go wrong between the client and a server."""


class ServiceError(Exception):
    """The service is out of reach, refused a request, or could not finish a job.

    `code` is stable, and `status` is the HTTP status if there was an answer.
    """

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(code, message, status)
        self.code = code
        self.message = message
        self.status = status

    def __str__(self) -> str:
        return self.message
