"""One file for each cost that a budget can limit. `NAME.py` holds the `COST` of `max_NAME`."""
