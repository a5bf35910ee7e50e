"""Structure files as people write them. CIF and FHI-aims are read here; the rest are made fit for ASE's readers."""
