"""These threads write the journal and answer queries from it."""
