"""Stores results in the journal's files, reads them back and prunes them. Nothing here has threads or sockets."""
