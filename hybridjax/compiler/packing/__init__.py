"""Puts the like operations of a single batch member side by side in vector registers."""
