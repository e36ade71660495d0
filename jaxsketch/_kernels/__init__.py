"""The few linear operations that the solvers spend their time in."""
