"""What a view may say about the heart leading the breath."""

ECHO = (
    "The size of the heart-to-breath value is mostly an echo of the breath's effect on the heart, "
    "and is no evidence that the heart leads."
)


def tests_direction(version: str) -> bool:
    """Whether that release's test is the one-armed one. The first release's passes regardless."""
    return not version.startswith("0.1.")
