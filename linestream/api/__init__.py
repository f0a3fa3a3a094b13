"""The functions for a notebook or a script, and the settings that `linestream solve` shares with them."""
