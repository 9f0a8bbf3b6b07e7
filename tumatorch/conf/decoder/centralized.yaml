# The paper's centralized decoder.
name: centralized
