"""Methods that fit one sample of the sources, or all of them."""
