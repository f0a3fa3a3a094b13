"""The service reads an instrument, solves its scans, records the results and publishes them."""
