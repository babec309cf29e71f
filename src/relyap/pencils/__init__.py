"""What a method works with: products with ``A`` and ``E``, and shifted solves."""
