"""The `Operand` protocol, and a module for each kind of stored matrix."""
