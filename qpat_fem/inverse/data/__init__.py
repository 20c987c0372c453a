"""From what a user has measured to values, a mask and the size of their noise."""
