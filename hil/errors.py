"""What can go wrong with a board."""


class BoardError(Exception):
    """The firmware crashed or hung, or the board stopped answering."""
