"""Lossless packing of objects. Read `container`, then `packer`, then `image`. Internal."""
