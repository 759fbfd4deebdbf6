"""Apart from `problems`, so that the side processes need not import FastAPI."""

from quantinfer.api_schemas.problems import ProblemDocument


class Refusal(Exception):
    """A request that cannot be met, for a reason other than an `InputError`."""

    def __init__(self, status: int, code: str, detail: str, field: str | None = None) -> None:
        super().__init__(status, code, detail, field)
        self.problem = ProblemDocument.of(status, code, detail, field)
