# The standard benchmark of unsourced access: one access point, gains of 1, and a message each.
rows: 1
cols: 1
sites: [[0, 0]]
antennas: 50
path_loss: none
blocklength: 3200
payload_bits: 100
messages: 32768
codebook: dft
users: 100
active_messages: 100
max_multiplicity: null
# Eb/N0 is 15.05 dB above this, since a bit has 32 symbols.
snr_db: -27.5
