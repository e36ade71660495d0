"""What exists for JAX's sake: programs, control flow, rules, tiles, platforms and meshes."""
