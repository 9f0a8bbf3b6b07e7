# The centralized decoder with a matched filter to learn, for one fixed codebook.
name: lamp
layer: nn.LAMPLayer
trainable: [damping, noise_scale, onsager_scale]
