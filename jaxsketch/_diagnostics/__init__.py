"""Measuring distortion, and choosing m from measurements."""
