"""The compiled refinement: off-grid fits, and the tests that decide the number of lines."""
