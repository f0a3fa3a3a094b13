"""The classes, keys and detector arithmetic on which the built-in drivers are built."""
