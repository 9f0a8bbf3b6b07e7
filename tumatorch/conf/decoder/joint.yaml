# Refined likelihoods, the known counts, and the type of least expected TV.
name: joint
iterations: 10
samples: 128
fronthaul: energies
decision: joint
use_margin: true
fine_samples: 8000
