"""What can go wrong with a board."""


class BoardError(Exception):
    """The firmware crashed or hung, or its interpreter would not start."""
