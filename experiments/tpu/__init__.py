"""What the TPU's compiler makes of our programs. It needs no TPU, and nothing is run on one."""
