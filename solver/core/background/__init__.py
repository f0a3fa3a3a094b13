"""The spline under the lines, and its prior."""
