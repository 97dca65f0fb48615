"""Maps made beforehand: elevation models, meshes and clouds, as surfaces in the world frame."""
