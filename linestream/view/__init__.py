"""The live view: a page, served by a process of its own that subscribes to a daemon. Needs the extra `view`."""
