"""Sky models: catalogues, diffuse maps, the EoR signal and their files."""
