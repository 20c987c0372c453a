"""Images as data: the means over their pixels, and their blur."""
