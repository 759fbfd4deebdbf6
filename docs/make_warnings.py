"""Write reference/warnings.md from the table in api_schemas/warnings.py."""

from pathlib import Path

from quantinfer.api_schemas.warnings import BY_SUBJECT

PAGE = Path(__file__).parent / "reference" / "warnings.md"
INTRODUCTION = """\
<!-- Written by docs/make_warnings.py from api_schemas/warnings.py. Edit that table. -->
# Warnings

A result's `warnings` each have a stable `code`, and a `message` that names the cause in your data
and the remedy. A result also carries those about its file, and about the columns that it uses.

A code marked under *Doubt* says that the p-value may be wrong. It enters the verdict in every
format, and advice passes over a method that gives it. That is not so if the warning has
`level_holds`: the test then allows for its cause. A simulation counts its methods' warnings under
the same codes.
"""


def render() -> str:
    lines = [INTRODUCTION]
    for subject, causes in BY_SUBJECT.items():
        lines += [f"## {subject}\n", "| Code | Doubt | Meaning |", "|---|---|---|"]
        for code, (meaning, doubt) in causes.items():
            lines.append(f"| `{code}` | {'Yes' if doubt else ''} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
