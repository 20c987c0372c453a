"""The light in the slab of a body that is the same all along z, from problems on its section.

A Fourier transform along z turns the transport equation into one in the plane for each wavenumber:

    (v_x ∂_x + v_y ∂_y + σt + i k v_z) ψ = scattered light.

The directions v still cover the sphere, so this is the 3D equation and not that of a flat world. A
slab around z = 0 sees only the part of the light that is even in z. For that part, reversing v_z
conjugates ψ, and the upper half of the directions is enough. Eight wavenumbers share each sweep, in
the lanes of the processor's vectors. Fields have the shape (..., cells, 3 nodes, 8 wavenumbers).
"""
