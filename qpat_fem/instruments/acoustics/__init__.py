"""Sound in a uniform medium, from the pixels to the detectors."""
