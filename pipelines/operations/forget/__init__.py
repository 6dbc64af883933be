"""Erasing people from everything that nextpoi has written. Here is the receipt of an erasure."""

from typing import TypedDict

from expectations.wording import counted
from pipelines.terminal import columns


class Receipt(TypedDict):
    """The record of an erasure. It names nobody.

    Attributes:
        users: How many users were asked for.
        found: How many of them had check-ins.
        not_found: The positions of the others in the order given, from 1.
        warnings: About those, and about backtests on other disks.
        removed: How many of each kind of thing were removed.
        models: What becomes of the models, in words.
        out_of_reach: Where copies may remain.
    """

    at: str
    dry_run: bool
    users: int
    found: int
    not_found: list[int]
    warnings: list[str]
    removed: dict[str, int]
    models: str
    out_of_reach: list[str]


def receipt_text(result: Receipt) -> str:
    """Format the result of `pipelines.operations.forget.erase.forget`."""
    done = "Dry run: nothing was changed. This would be removed" if result["dry_run"] else "Removed"
    warnings = result.get("warnings", [])
    blocks = [
        *warnings,
        f"{result['at']}: {who_was_found(result)}",
        f"{done}:\n{columns([[f'  {what}', f'{n:,}'] for what, n in result['removed'].items()])}",
        result["models"],
        "\n  ".join(["Out of reach:", *result["out_of_reach"]]),
    ]
    # It is the last thing on the screen too.
    return "\n\n".join([*blocks, *(warning.partition(".")[0] + "." for warning in warnings)])


def who_was_found(result: Receipt) -> str:
    """How many users were named, and how many had check-ins, as a sentence."""
    named = counted(result["users"], "user was", "users were")
    if result["users"] == 1:
        return f"{named} named, who had {'' if result['found'] else 'no '}check-ins in the store."
    return f"{named} named, and {result['found']:,} of them had check-ins in the store."


def is_in_vain(result: Receipt) -> bool:
    """Whether nobody was found, and no earlier try had left anything to remove."""
    return not result["found"] and not any(result["removed"].values())
