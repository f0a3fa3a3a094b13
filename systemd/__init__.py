"""The unit file, udev rule, install script and example configs, as package data."""
