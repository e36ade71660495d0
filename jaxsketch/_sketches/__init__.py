"""`Sketch`, its storage, the random streams, and the families."""
