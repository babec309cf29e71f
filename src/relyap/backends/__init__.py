"""What solves a shifted system ``(A + shift E) x = b``; `choice` has the table."""
