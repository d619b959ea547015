"""What ends a suite early."""


class CannotRun(Exception):
    """A download or a server failed. The message is for the user."""
