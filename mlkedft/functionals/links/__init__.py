"""The size-consistent functional: a sum over the links between neighboring particles."""
