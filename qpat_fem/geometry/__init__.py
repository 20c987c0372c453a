"""Meshes and pixel grids, how the ranks share them, and the integrals over their intersections."""
