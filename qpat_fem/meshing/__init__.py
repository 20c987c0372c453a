"""Meshes that the package makes itself: from outlines, along z, and by local refinement."""
