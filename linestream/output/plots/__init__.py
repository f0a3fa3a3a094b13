"""Draws pictures. matplotlib is an extra, and is imported only when a picture is asked for."""
