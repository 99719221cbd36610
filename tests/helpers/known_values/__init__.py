"""The problems of docs/validation.md, each with its reference values and its tolerance."""

from importlib import import_module

# The community wheel of DOLFINx loads only after this.
from mpi4py import MPI  # noqa: F401

# In the order of the page.
_NAMES = "polygons curved fields structures koiter drawn dimensions fluids stability".split()
for _name in _NAMES:
    import_module(f"known_values.{_name}")
