"""The one failure that a caller is expected to put before a user."""


class TrainingError(Exception):
    """Training cannot start or go on; the message says what to change."""
