"""How perturbations of a motion grow: saltation, the variational equation and spectra."""
