# The centralized decoder with a trainable prior and layers.
name: learned
# Not the multiplicity law: MAP undercounts, and the paper's too heavy law offsets that.
trainable: [popularity, density, damping, noise_scale, onsager_scale]
