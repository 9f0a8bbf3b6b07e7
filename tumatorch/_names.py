"""Choices and limits that the command line must know before it loads torch."""

ENSEMBLES = ("gaussian", "unit_norm", "binary", "dft")
ONSAGER_MODES = ("full", "diagonal", "probe", "none")
PARTS = ("popularity", "multiplicity", "density")
LAYER_SCALARS = ("damping", "noise_scale", "onsager_scale")
MAX_SITES = 16384
MAX_USERS = 4096
