# The defaults are typed in tumatorch/training/config.py.
loss: auto
