"""A second fit, made only on request, gives lines their own widths, and keeps known lines in the model."""
