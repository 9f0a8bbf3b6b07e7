# The centralized decoder with a trainable prior and layers.
name: learned
trainable: [popularity, density, damping, noise_scale, onsager_scale]
