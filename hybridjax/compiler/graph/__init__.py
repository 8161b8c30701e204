"""The program of a kernel: scalar arithmetic, flat arrays, loops and branches."""
