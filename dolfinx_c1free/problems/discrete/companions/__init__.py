"""Fields on other meshes and in other elements, and the integrals that DOLFINx assembles."""
