"""What time series tell without any model of the light.

A `free_image` gives every pixel a pressure of its own. What brings it into `focus` is the speed of
sound, and what it leaves unexplained is `clutter` and `noise`.
"""
