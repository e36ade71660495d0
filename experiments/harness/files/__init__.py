"""Readers for the files that `--data` takes. So that a refusal is quick, imports wait for need."""
