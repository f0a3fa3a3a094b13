"""The service: config, pipeline, messages, publisher, control, journal and client."""
