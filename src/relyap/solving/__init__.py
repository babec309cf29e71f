"""Check the input, choose, drive, certify, and explain a failure."""
