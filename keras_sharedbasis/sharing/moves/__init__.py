"""One file for each move: a way to make layers smaller. Each holds a `Move` class as `MOVE`."""
