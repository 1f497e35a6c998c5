"""Methods that draw samples of the sources for an optimizer, and the tests that stop them."""
