"""A process of its own subscribes to a daemon, and serves the live view's page. It needs the extra `view`."""
