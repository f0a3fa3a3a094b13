"""Every part of the package may use these small tools."""
