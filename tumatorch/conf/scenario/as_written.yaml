# The paper's text alone.
max_multiplicity: null
margin: 0.0
