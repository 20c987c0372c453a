"""Sound from the pixels to the detectors.

The `array` of elements, the `medium` and the `propagation` through it are separate parts. `waves`
joins them into one linear map, with the `elevation` of a body that is given by its section.
"""
