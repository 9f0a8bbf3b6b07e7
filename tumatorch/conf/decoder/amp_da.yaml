# The paper's comparison, on its own pre-equalised uplink.
name: amp_da
family: aggregation
