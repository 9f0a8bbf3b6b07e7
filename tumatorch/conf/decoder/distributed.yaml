# The paper's distributed decoder: each access point alone, likelihoods multiplied.
name: distributed
group_size: 1
