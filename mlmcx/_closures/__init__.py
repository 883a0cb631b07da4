"""Random turbulence closures: Gaussian fields in, ``nu_t`` and ``tau`` out."""
