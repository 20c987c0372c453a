"""The posterior around its maximum: the uncertain inputs, the intervals, and a diagnosis."""
