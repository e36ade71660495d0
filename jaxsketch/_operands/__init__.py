"""The `Operand` protocol, a module for each kind of matrix, and the way in for users' data."""
