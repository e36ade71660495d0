"""Sketch, operands, random streams and checks: what everything else builds on."""
