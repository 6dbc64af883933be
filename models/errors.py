"""The one exception of this package whose message is meant for a user."""


class TrainingError(Exception):
    """Training cannot start or go on; the message says what to change."""
