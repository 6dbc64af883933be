"""The receipt of an erasure, for a terminal or a task's log."""

from pipelines.store.summaries import Summary
from pipelines.terminal import columns


def receipt_text(result: Summary) -> str:
    """Format the result of `pipelines.operations.forget.erase.forget`."""
    done = "Dry run: nothing was changed. This would be removed" if result["dry_run"] else "Removed"
    warnings = result.get("warnings", [])
    blocks = [
        *warnings,
        f"{result['at']}: {result['users']:,} users were named, "
        f"and {result['found']:,} of them had check-ins in the store.",
        f"{done}:\n{columns([[f'  {what}', f'{n:,}'] for what, n in result['removed'].items()])}",
        result["models"],
        "\n  ".join(["Out of reach:", *result["out_of_reach"]]),
    ]
    # It is the last thing on the screen too.
    return "\n\n".join([*blocks, *(warning.partition(".")[0] + "." for warning in warnings)])
