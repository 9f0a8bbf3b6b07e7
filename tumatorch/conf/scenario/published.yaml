# What gives the published curves: the text, plus a cap and a margin.
max_multiplicity: 3
margin: 10.0
