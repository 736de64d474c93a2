"""Reading users' tables as they really save them, and writing ours safely."""
