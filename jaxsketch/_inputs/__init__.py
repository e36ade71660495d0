"""The one way from a user's argument to an operand."""
