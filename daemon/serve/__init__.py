"""Binds the daemon's sockets, and decides who may use them."""
